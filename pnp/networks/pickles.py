"""Reading a .pth file without running what it names.

Training scripts save scores and settings beside their weights. Torch's safe reader refuses such
objects, so each is read as a blank: neither NumPy nor any other library sees the file's bytes.
"""

from collections import OrderedDict
from pathlib import Path
from threading import Lock
from typing import Any

import torch

_RECORDS = (
    "argparse.Namespace",
    "types.SimpleNamespace",
    "numpy.dtype",
    "numpy.ndarray",
    "numpy.core.multiarray.scalar",
    "numpy.core.multiarray._reconstruct",
    "numpy._core.multiarray.scalar",  # from NumPy 2 on
    "numpy._core.multiarray._reconstruct",
    "pathlib.PosixPath",
    "pathlib.WindowsPath",
    "pathlib._local.PosixPath",  # in Python 3.13
    "pathlib._local.WindowsPath",
    "datetime.date",
    "datetime.datetime",
    "datetime.timedelta",
    "torch.torch_version.TorchVersion",
    "builtins.bytes",
    "builtins.range",
    # These are named as the factory of a defaultdict.
    "builtins.dict",
    "builtins.float",
    "builtins.int",
    "builtins.list",
)
_DICTS = (
    "collections.defaultdict",
    "pytorch_lightning.utilities.parsing.AttributeDict",
    "lightning_fabric.utilities.data.AttributeDict",
    "lightning.fabric.utilities.data.AttributeDict",
)

_allowing = Lock()  # torch has one list of what is allowed, for all threads


class _Blank:
    """Takes any arguments and any state, and keeps none."""

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, _: Any) -> None:
        pass


class _PlainDict:
    """Gives an ordinary dict, since torch fills no other kind. It may hold the weights."""

    def __new__(cls, *_: Any) -> Any:
        return OrderedDict()


def read_pickle(path: Path) -> Any:
    stand_ins: list[Any] = [(_Blank, name) for name in _RECORDS]
    stand_ins += [(_PlainDict, name) for name in _DICTS]
    # From an open file, since torch would go by a path's extension.
    with _allowing, torch.serialization.safe_globals(stand_ins), path.open("rb") as file:
        return torch.load(file, "cpu", weights_only=True)
