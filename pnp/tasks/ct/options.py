"""What a user can say about a CT scan, checked."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from pnp.automatic.options import Choices, whole_number
from pnp.diagnostics import note
from pnp.errors import InputError

CORRECTIONS = ("spots", "columns", "views", "air", "drift", "stripes", "weights")
_MOST_TILT = 45  # degrees; beyond this the axis is the other way up
_CHOICES = {
    "beam": ("parallel", "fan", "cone"),
    "layout": ("projections", "sinograms"),
    "axis": ("vertical", "horizontal"),
    "values": ("counts", "integrals"),
}


@dataclass
class ScanOptions:
    """The keywords of `pnp.ct`, which describes them."""

    center: float | None = None
    size: int | None = None
    rings: bool | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    bin_size: float | None = None
    split_views: bool = False
    beam: str | None = None
    tilt: float | None = None
    direction: int | None = None
    bin: int = 1
    layout: str | None = None
    axis: str | None = None
    values: str | None = None
    skip: str | Collection[str] = ()
    uncertainty: bool = False

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"The {name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}.")
        self.bin = whole_number(self.bin, "number of pixels to bin")
        if self.size is not None:
            self.size = whole_number(self.size, "size, the side of a square,")
        if self.direction in (1, -1):  # the command line gives a float
            self.direction = int(self.direction)
        self.skip = _skipped(self.skip, self.rings)

        has_distances = self.source_distance is not None or self.detector_distance is not None
        if self.beam is None:
            self.beam = "fan" if has_distances else "parallel"
        elif self.beam != "parallel" and None in (self.source_distance, self.detector_distance):
            raise InputError(f"A {self.beam} beam needs the source distance and the detector distance.")
        check_tilt_and_direction(self.tilt, self.direction)

    @property
    def binned_center(self) -> float | None:
        if self.center is None:
            return None
        return (self.center - (self.bin - 1) / 2) / self.bin

    def unbinned(self, center: float) -> float:
        return center * self.bin + (self.bin - 1) / 2

    @property
    def binned_size(self) -> float:
        """Of a bin on the detector."""
        if self.bin_size is None:
            return self.bin
        return self.bin * self.bin_size

    @property
    def pixel_size(self) -> float | None:
        """In the unit of the lengths, if the width of a bin is known."""
        if self.bin_size is None:
            return None
        if self.beam == "parallel" or not (self.source_distance and self.detector_distance):
            return self.binned_size
        return self.binned_size * self.source_distance / _from_source(self.source_distance, self.detector_distance)


def check_tilt_and_direction(tilt: float | None, direction: int | None) -> None:
    if tilt is not None and not abs(tilt) < _MOST_TILT:
        raise InputError(f"The tilt must be under {_MOST_TILT} degrees, not {tilt}; transpose a horizontal axis.")
    if direction not in (None, 1, -1):
        raise InputError(f"The direction must be 1 or -1, not {direction!r}.")


def method(options: Mapping[str, Any], uncertainty: bool = False) -> tuple[Choices, bool]:
    """The keywords that all tasks share, and whether they ask for back-projection alone."""
    if options.get("solver") == "fbp":
        if uncertainty:
            raise InputError("Filtered back-projection has no error map; leave out the solver or the uncertainty.")
        others = {name: value for name, value in options.items() if name != "solver"}
        return Choices(**others), True
    return Choices(**options), False


def fan_lengths(source: float | None, detector: float | None, bin_size: float | None) -> dict[str, Any]:
    """The keywords of `Radon`, whose unit is the pixel."""
    if source is None and detector is None:
        return {}
    if bin_size is None:
        bin_size = 1.0
    if source is None or detector is None or not min(source, detector, bin_size) > 0:
        raise InputError("A fan beam needs the source distance and the detector distance, and all lengths above 0.")
    if detector < source:
        message = (
            f"The detector distance, {detector:g}, is below the source's, so it is taken as measured from the axis."
        )
        note("detector-distance", message)
    detector = _from_source(source, detector)
    pixel = bin_size * source / detector
    return {"source_distance": source / pixel, "detector_distance": detector / pixel, "bin_size": detector / source}


def _from_source(source: float, detector: float) -> float:
    if detector < source:
        return source + detector
    return detector


def _skipped(skip: str | Collection[str], rings: bool | None) -> frozenset[str]:
    if isinstance(skip, str):
        skip = skip.replace(",", " ").split()
    names = set(skip)
    for name in names - {*CORRECTIONS, "all"}:
        raise InputError(f"There is no correction {name!r} to skip; choose among {', '.join(CORRECTIONS)} and all.")
    if "all" in names:
        names = set(CORRECTIONS)
    if rings is not None and not rings:
        names.add("stripes")
    return frozenset(names)
