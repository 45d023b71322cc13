"""What must be settled about OpenMP, on which torch's threads run, as soon as `pnp` is imported.

By default its threads spin while they wait for each other. Beside a busy process, a thread then spends its share of a
core waiting for one that has no core. They sleep instead if `OMP_WAIT_POLICY` says so as OpenMP loads. We set it for
just that moment, so that the program's environment, and so its children's, stays as it was.
"""

import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

WAIT_SETTINGS = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "KMP_BLOCKTIME", "KMP_LIBRARY")  # a user's own wins

_WITH_OWN_OPENMP = ("torch", "finufft")
_IMPORTED_IN = os.getpid()


def is_forked() -> bool:
    """Whether this process is a fork. GNU OpenMP would wait there for threads that only the parent has."""
    return os.getpid() != _IMPORTED_IN


def prefer_sleep() -> None:
    """Have the threads sleep while they wait, in the libraries that are yet to be imported. This imports none."""
    if PathFinder in sys.meta_path:  # last before Python's own, so that other import hooks still have their say
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder())


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in _WITH_OWN_OPENMP:
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is not None and type(spec.loader) is SourceFileLoader:
            spec.loader = _Loader(name, spec.loader.path)
        return spec


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        if any(os.environ.get(name) for name in WAIT_SETTINGS):
            super().exec_module(module)
            return
        os.environ["OMP_WAIT_POLICY"] = "PASSIVE"
        try:
            super().exec_module(module)
        finally:
            os.environ.pop("OMP_WAIT_POLICY", None)
