"""Files to arrays and back; docs/formats.md describes the formats. Each name is imported on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pnp.io.paths import IMAGE_SUFFIXES, atomic, check_destination, check_output, split_spec

if TYPE_CHECKING:
    from pnp.io.images import open_stack, read_image
    from pnp.io.kernels import read_kernel
    from pnp.io.kspace import read_kspace
    from pnp.io.masks import read_mask
    from pnp.io.output import write_image, write_stack
    from pnp.io.picture import Picture
    from pnp.io.scans import Scan, open_scan, read_angles

__all__ = [
    "IMAGE_SUFFIXES",
    "Picture",
    "Scan",
    "atomic",
    "check_destination",
    "check_output",
    "open_scan",
    "open_stack",
    "read_angles",
    "read_image",
    "read_kernel",
    "read_kspace",
    "read_mask",
    "split_spec",
    "write_image",
    "write_stack",
]

_MODULES = {
    "images": ("open_stack", "read_image"),
    "kernels": ("read_kernel",),
    "kspace": ("read_kspace",),
    "masks": ("read_mask",),
    "output": ("write_image", "write_stack"),
    "picture": ("Picture",),
    "scans": ("Scan", "open_scan", "read_angles"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
