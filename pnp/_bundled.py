"""Where the shipped weights and samples are: inside the package in a wheel, beside it in a checkout."""

from pathlib import Path

_INSTALLED = Path(__file__).with_name("_shipped")
_ROOT = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[1]
MODELS, DATA = _ROOT / "models", _ROOT / "data"
