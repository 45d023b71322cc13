#!/usr/bin/env python3
"""Measure quality or speed; see --help."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from lab.benchmark.cli import main

if __name__ == "__main__":
    sys.exit(main())
