"""Plug-and-play image reconstruction. Names load on first use, so that the command line starts without torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pnp.errors import InputError, InputWarning, SolverError

if TYPE_CHECKING:
    from pnp.tasks.ct import ct
    from pnp.tasks.deblur import deblur
    from pnp.tasks.denoise import denoise
    from pnp.tasks.inpaint import inpaint
    from pnp.tasks.mri import mri

__version__ = "0.1.0"
__all__ = ["InputError", "InputWarning", "SolverError", "ct", "deblur", "denoise", "inpaint", "mri"]


def __getattr__(name: str) -> Any:
    if name in ("ct", "deblur", "denoise", "inpaint", "mri"):
        return getattr(import_module(f"pnp.tasks.{name}"), name)
    if name in ("convex", "fidelity", "io", "operators", "priors", "solvers"):
        return import_module(f"pnp.{name}")
    raise AttributeError(f"module 'pnp' has no attribute {name!r}")
