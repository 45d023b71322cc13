#!/usr/bin/env python3
"""Restore an image or a scan; see --help. Installed as `pnp-restore`."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from pnp.cli import main

if __name__ == "__main__":
    sys.exit(main())
