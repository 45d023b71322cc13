"""An input file as a series of slices to restore."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pnp import io
from pnp.solvers import Result


@dataclass
class Source:
    indices: Sequence[int]
    restore: Callable[[int], Result]
    view: Callable[[int], np.ndarray]  # of the input, for the figure
    like: io.Picture | None = None  # whose depth and metadata the output keeps
    stack: bool = False


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set, as a task's keywords."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}
