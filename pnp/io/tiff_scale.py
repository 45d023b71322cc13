"""The size of a TIFF's pixels, from its resolution tags and from OME's or ImageJ's description."""

from typing import Any
from xml.etree import ElementTree

from tifffile import RESUNIT

from pnp.io.picture import Picture

MICRONS = {"nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}


def read_scale(picture: Picture, tiff: Any, page: Any, *, transposed: bool) -> None:
    """Set `dpi`, `spacing` and `unit`, as far as the file gives them."""
    x = _pixels_per_unit(page, "XResolution")
    y = _pixels_per_unit(page, "YResolution")
    if transposed:
        x, y = y, x
    if min(x, y) > 0 and page.resolutionunit in _UNITS_PER_INCH:
        per_inch = _UNITS_PER_INCH[page.resolutionunit]
        picture.dpi = (x * per_inch, y * per_inch)

    if tiff.is_ome:
        microns = _ome_microns(tiff.ome_metadata)
        dx = microns.get("X")
        if dx:
            picture.spacing = (microns.get("Z") or dx, microns.get("Y") or dx, dx)
            picture.unit = "µm"
    elif tiff.is_imagej:
        description = tiff.imagej_metadata
        if "spacing" in description or "unit" in description:
            dz = abs(float(description.get("spacing", 1))) or 1.0
            picture.spacing = (dz, 1 / (y or 1), 1 / (x or 1))
        if "unit" in description:
            picture.unit = str(description["unit"]).replace("\\u00B5", "µ")


def _pixels_per_unit(page: Any, tag: str) -> float:
    """0 if it is missing or malformed."""
    fraction = page.tags.valueof(tag)
    if isinstance(fraction, tuple) and fraction[1]:
        return fraction[0] / fraction[1]
    return 0


def _ome_microns(xml: str) -> dict[str, float]:
    """A voxel's size along those of Z, Y and X that have one."""
    pixels = ElementTree.fromstring(xml).find(".//{*}Pixels")
    if pixels is None:
        return {}
    microns = {}
    for axis in "ZYX":
        size = pixels.get(f"PhysicalSize{axis}")
        unit = pixels.get(f"PhysicalSize{axis}Unit", "µm")
        if size is not None:
            microns[axis] = float(size) * MICRONS.get(unit, 1.0)
    return microns
