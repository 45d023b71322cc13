#!/usr/bin/env python3
"""Reproduce the published SALSA, C-SALSA and FISTA tables; docs/reproduction.md describes them."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from lab.reproduce.cli import main

    sys.exit(main())
