"""From line integrals as a scanner gives them to ones that can be trusted, with a record of each step."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from pnp.diagnostics import Diagnostic, doubt, note
from pnp.errors import InputError
from pnp.tasks.ct.preprocess import rays, scan_faults
from pnp.tasks.ct.preprocess.air import find_air, matter_in
from pnp.tasks.ct.preprocess.scan_faults import Spikes
from pnp.tasks.ct.preprocess.sinogram import bridged, stripes
from pnp.tasks.ct.preprocess.stripes import find_stripes
from pnp.tasks.ct.preprocess.uneven_sides import broad_stripes

# Air below this share of the thickest rays is left: scatter from the object, or a faint holder, looks the same.
FAINT_AIR = 0.01
_FEWEST_ROWS = 8  # to compare the air in them
_UNLIT_SHARE = 0.9  # of a view's rays
_STARVED_SHARE = 0.002  # of all rays

_WORDING = {
    "spots": "{} zingers or bright spots left out",
    "columns": "{} faulty columns left out",
    "views": "{} blocked or blank views left out",
    "empty": "{} rays with no reading left out",
    "air": "air at {:.3g} set to 0",
    "drift": "a flux that drifts by {:.2g} evened out",
    "stripes": "stripes of up to {:.2g} removed",
}
_STARVED = doubt(
    "photon-starvation",
    "Few or no photons passed the thickest part, as behind metal, so the image is a guess there and may show streaks; "
    "scan with a higher voltage, a filter or a longer exposure.",
)


@dataclass
class Corrections:
    """Corrects a stack of line integrals, (rows, views, bins), in place. The rows share their views and their air.

    Infinity stands for a ray that no photon passed, and NaN for one with no reading.
    """

    stack: np.ndarray
    skip: Collection[str]
    valid: np.ndarray = field(init=False)  # which rays are valid; the others hold their neighbours' values
    views: np.ndarray = field(init=False)  # which are kept
    steps: dict[str, float] = field(default_factory=dict)  # what was done, and how much of it
    doubts: list[Diagnostic] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.valid = np.isfinite(self.stack)
        self.views = np.ones(self.stack.shape[1], bool)

    def mend(self, center: float | None = None, faint_air: float = FAINT_AIR) -> "Corrections":
        """All steps but that for stripes. With a `center`, a tube or a wire about it is no faulty column."""
        is_dark = self.stack == np.inf
        for row, sinogram in enumerate(self.stack):
            self._leave_out(row, ~self.valid[row])
            if "spots" not in self.skip:
                is_dark[row] |= scan_faults.clipped(sinogram)
                self._leave_out(row, is_dark[row])
        is_empty = ~self.valid

        if "views" not in self.skip:
            self._drop(is_empty.mean((0, 2)) > _UNLIT_SHARE)
            self._drop(scan_faults.unlit_views(self._typical()))
        starved = sum(self._mend_row(row, is_dark[row], is_empty[row], center) for row in range(len(self.stack)))
        if starved > _STARVED_SHARE * self.stack.size or rays.is_starved(self._typical()):
            self.doubts.append(_STARVED)

        air = self._air(faint_air)
        if "views" not in self.skip and self._drop(scan_faults.odd_views(self._typical() - air)):
            air = self._air(faint_air)
        self.stack[:, self.views] -= air.astype(self.stack.dtype)
        return self

    def remove_stripes(self, center: float | None, always: bool, is_even_turn: bool = False) -> None:
        """With `always`, whatever all views share in a few bins goes, circles about the axis included."""
        if "stripes" in self.skip and not always:
            return
        for sinogram in self.stack:
            kept = sinogram[self.views]
            if always:
                offsets = stripes(kept)
            else:
                offsets = find_stripes(kept, center)
                if is_even_turn and center is not None:
                    offsets = offsets + broad_stripes(kept - offsets, center)
            if offsets.any():
                sinogram -= offsets.astype(sinogram.dtype)
                self.steps["stripes"] = max(self.steps.get("stripes", 0), float(abs(offsets).max()))

    def with_every_view(self, row: int) -> np.ndarray:
        """With each dropped view taken from its neighbours."""
        sinogram = self.stack[row]
        if self.views.all():
            return sinogram
        return bridged(sinogram.T, np.broadcast_to(~self.views, sinogram.T.shape)).T

    def report(self) -> None:
        for name, wording in _WORDING.items():
            if name in self.steps:
                remedy = "" if name == "empty" else f" --skip {name} turns that off."
                note(f"corrected-{name}", f"The scan was corrected: {wording.format(self.steps[name])}.{remedy}")

    def _typical(self) -> np.ndarray:
        """The kept views, over the middle rows: the outer ones may hold the stage."""
        quarter = len(self.stack) // 4
        return self.stack[quarter : len(self.stack) - quarter].mean(0)[self.views]

    def _count(self, step: str, count: int | np.integer) -> None:
        if count:
            self.steps[step] = self.steps.get(step, 0) + int(count)

    def _leave_out(self, row: int, faulty: np.ndarray) -> None:
        if faulty.any():
            self.valid[row] &= ~faulty
            self.stack[row] = bridged(self.stack[row], ~self.valid[row])

    def _drop(self, among_kept: np.ndarray) -> bool:
        if among_kept.all():
            raise InputError("No view has readings above the dark level; check the dark and flat fields.")
        self.views[np.flatnonzero(self.views)[among_kept]] = False
        self._count("views", among_kept.sum())
        return bool(among_kept.any())

    def _mend_row(self, row: int, is_dark: np.ndarray, is_empty: np.ndarray, center: float | None) -> int:
        """Gives the number of rays that the object itself starved."""
        spikes = Spikes(self.stack[row, self.views])
        dead = np.zeros(self.stack.shape[2], bool)
        if "columns" not in self.skip:
            dead = spikes.dead_columns(center) | scan_faults.often_empty(is_empty[self.views])
        if dead.any() and not dead.all():
            self._count("columns", dead.sum())
            self._leave_out(row, np.broadcast_to(dead, is_empty.shape))
            spikes = Spikes(self.stack[row, self.views])
        self._count("empty", is_empty[self.views][:, ~dead].sum())

        if "spots" not in self.skip:
            spots = np.zeros_like(is_empty)
            spots[self.views] = spikes.spots()
            self._count("spots", (spots & self.valid[row]).sum())
            self._leave_out(row, spots)
        dark = is_dark[self.views] & ~dead
        return int((dark[:, 1:] & dark[:, :-1]).sum())  # a lone one is a faulty reading

    def _air(self, faint_air: float) -> np.ndarray:
        """What to take off the kept views."""
        typical = self._typical()
        total = np.zeros(typical.shape)
        self.steps.pop("air", None)
        self.steps.pop("drift", None)
        air = find_air(typical)
        if air is None:
            return total
        if len(self.stack) >= _FEWEST_ROWS:
            air = air._replace(level=air.level - matter_in(air, self.stack))
        if "air" not in self.skip and air.level_stands_out(faint_air):
            self.steps["air"] = float(air.level.mean())
            total += air.level
        if "drift" not in self.skip and air.drift.any():
            self.steps["drift"] = float(air.drift.std())
            total += air.drift[:, None]
        return total


def photon_weights(integrals: np.ndarray, flat: np.ndarray | None, holds_counts: bool) -> np.ndarray | None:
    """The root of each ray's count, over that of a usual ray through the object. None unless the noise is photons'.

    `flat` is the open beam's count in each bin, if that is known.
    """
    if not (holds_counts or rays.has_photon_noise(integrals)):
        return None
    flux: np.ndarray | float = 1.0
    if flat is not None and np.median(flat) > 0:
        flux = np.nan_to_num(flat).clip(min=0) / np.median(flat)
    return rays.root_counts(integrals, flux) / rays.usual_root_count(integrals, flux)
