#!/usr/bin/env python3
"""Train a denoiser on your own images; see --help."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from lab.training.cli import main

if __name__ == "__main__":
    sys.exit(main())
