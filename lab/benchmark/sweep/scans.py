"""The sweep of `ct`: random objects, beams, axes, arcs and faults, against back-projection with the true geometry."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from tqdm import tqdm

import pnp
from lab.benchmark.sweep import solids
from lab.benchmark.sweep.contents import log_uniform
from lab.benchmark.sweep.run import WORSE
from lab.benchmark.sweep.solids import OBJECTS, Scanner, Solid
from pnp.operators import ConeBeam, Radon

COUNT = 100

_BEAMS = {"parallel": 0.45, "stack": 0.2, "fan": 0.25, "cone": 0.1}
_FITS = {"well inside": 0.55, "just fits": 0.2, "cut off": 0.13, "axis near the edge": 0.12}
_FAULTS = ("zingers", "dead columns", "stripes", "drift", "blocked views")
_SCORED_SHARE = 0.96  # of the field's radius


class Scan(NamedTuple):
    traits: dict[str, str]
    scanner: Scanner
    data: np.ndarray  # (views, rows, bins), of line integrals
    angles: np.ndarray | None  # as the user gives them
    truth: np.ndarray  # (rows, side, side)

    def keywords(self) -> dict[str, Any]:
        """What the user says of the beam."""
        if math.isinf(self.scanner.source):
            return {}
        beam = "cone" if self.scanner.is_cone else "fan"
        return {"beam": beam, "source_distance": self.scanner.source, "detector_distance": self.scanner.source}

    def error(self, image: np.ndarray) -> float:
        """Within the field that the rays saw, over the truth's norm."""
        rows, side, _ = self.truth.shape
        image = image.reshape(rows, *image.shape[-2:])
        margin = (image.shape[1] - side) // 2
        image = np.pad(image, ((0, 0), *[(max(-margin, 0),) * 2] * 2))
        image = image[:, max(margin, 0) :, max(margin, 0) :][:, :side, :side]
        is_seen = np.hypot(*np.indices((side, side)) - (side - 1) / 2) < _SCORED_SHARE * side / 2
        return float(np.linalg.norm((image - self.truth)[:, is_seen]) / np.linalg.norm(self.truth[:, is_seen]))


class Outcome(NamedTuple):
    traits: dict[str, str]
    gain: float  # dB, over back-projection with the true geometry
    is_doubted: bool


def draw_scan(seed: int, index: int) -> Scan:
    rng = np.random.default_rng([seed, index, len(_BEAMS)])
    traits = {"object": str(rng.choice(list(OBJECTS))), "beam": _one_of(rng, _BEAMS), "fit": _one_of(rng, _FITS)}
    scanner = _scanner(rng, traits)
    sides = sorted([scanner.center + 0.5, scanner.bins - 0.5 - scanner.center])
    is_offset = traits["fit"] == "axis near the edge"
    reach = sides[is_offset] / math.hypot(1, sides[is_offset] / scanner.source)
    radius = reach * rng.uniform(0.6, 0.92)
    if traits["fit"] == "just fits":
        radius = reach - rng.uniform(0.3, 2)
    elif traits["fit"] == "cut off":
        radius = reach * rng.uniform(1.1, 1.7)
    parts = OBJECTS[traits["object"]](rng, radius)
    if traits["beam"] == "stack" and not scanner.lean:
        traits["beam"] = "stack with empty slices"
        parts = _flattened(parts, middle=rng.uniform(-0.4, 0.4) * scanner.rows, half_height=rng.uniform(1, 3))

    exact = solids.project(parts, scanner)
    scale = rng.uniform(0.8, 3) / exact.max()
    data = _measured(rng, scale * exact, traits)
    side = 2 * math.ceil(sides[1]) if is_offset else scanner.bins
    angles: np.ndarray | None = scanner.degrees
    if traits["angles"] == "left out":
        angles = None
    elif traits["angles"] == "negated":
        angles = -scanner.degrees
    return Scan(traits, scanner, data, angles, scale * solids.slices(parts, scanner.rows, side))


def _one_of(rng: Generator, chances: dict[str, float]) -> str:
    return str(rng.choice(list(chances), p=list(chances.values())))


def _scanner(rng: Generator, traits: dict[str, str]) -> Scanner:
    """It adds the arc, and what is said of the angles, to the `traits`."""
    beam = traits["beam"]
    is_parallel = beam in ("parallel", "stack")
    rows = {"stack": int(rng.integers(12, 25)), "cone": 24}.get(beam, 1)
    bins = 2 * int(rng.integers(24, 33) if rows > 1 else rng.integers(32, 65))
    center = (bins - 1) / 2 + rng.choice([0, rng.uniform(-0.08, 0.08) * bins], p=[0.25, 0.75])
    arcs = {"180": 0.55, "360": 0.3, "other": 0.15} if is_parallel else {"360": 0.75, "other": 0.25}
    traits["arc"] = _one_of(rng, arcs)
    if traits["fit"] == "axis near the edge":
        traits["arc"] = "360"
        center = float(rng.choice([0, bins - 1]))
        center = abs(center - rng.uniform(0.06, 0.25) * bins)
    arc = rng.uniform(130 if is_parallel else 220, 300) if traits["arc"] == "other" else float(traits["arc"])
    views = round(bins * log_uniform(rng, 0.4, 1.6) * (arc / 180) ** 0.5)
    degrees = np.linspace(0, arc, views, endpoint=rng.random() < 0.2)
    # Parallel beams cannot show which way the object turns.
    negated = 0 if is_parallel else 0.15
    traits["angles"] = _one_of(rng, {"given": 0.75 - negated, "left out": 0.25, "negated": negated})
    lean = 0.0
    if rows > 1 and rng.random() < 0.5:
        lean = rng.uniform(-3, 3)
    source = math.inf if is_parallel else bins * rng.uniform(2.2, 5)
    return Scanner(degrees, rows, bins, float(center), lean, source, is_cone=beam == "cone")


def _flattened(parts: list[Solid], middle: float, half_height: float) -> list[Solid]:
    """As a lens that fills only a few slices."""
    return [each._replace(centre=(*each.centre[:2], middle), radii=(*each.radii[:2], half_height)) for each in parts]


def _measured(rng: Generator, exact: np.ndarray, traits: dict[str, str]) -> np.ndarray:
    """With a scanner's noise, and perhaps one of its faults, which it adds to the `traits`."""
    views, rows, bins = exact.shape
    photons = log_uniform(rng, 1e3, 1e6)
    fault = traits["fault"] = str(rng.choice(_FAULTS)) if rng.random() < 0.5 else "none"
    light = np.exp(-exact.astype(float))
    if fault == "zingers":
        light += (rng.random(light.shape) < log_uniform(rng, 3e-4, 3e-3)) * rng.uniform(0.5, 5, light.shape)
    elif fault == "dead columns":
        light[..., rng.integers(2, bins - 2, 2)] = rng.choice([0.02, 1.5])
    elif fault == "stripes":
        light *= rng.normal(1, log_uniform(rng, 0.005, 0.03), (rows, bins))
    elif fault == "drift":
        light *= np.exp(np.cumsum(rng.normal(0, 0.06 / views**0.5, (views, 1, 1)), axis=0))
    elif fault == "blocked views":
        light[rng.integers(views) :][:3] = 0
    return -np.log(np.maximum(rng.poisson(photons * light), 0.5) / photons).astype(np.float32)


def true_back_projection(scan: Scan) -> float:
    """The lesser error of the plain method, and of ours with all of the geometry given."""
    scanner = scan.scanner
    side = scan.truth.shape[1]
    lengths = {name: value for name, value in scan.keywords().items() if name != "beam"}
    given = {"size": side, "solver": "fbp", "skip": "all", "values": "integrals"} | scan.keywords()
    if scanner.is_cone:
        A = ConeBeam(scan.truth.shape, scanner.degrees, scan.data.shape[1:], scanner.center, **lengths)
        given |= {"center": scanner.center, "tilt": scanner.lean, "direction": 1, "layout": "projections"}
        images = [A.fbp(torch.from_numpy(scan.data)).numpy(), pnp.ct(scan.data, scanner.degrees, **given).image]
        return min(map(scan.error, images))
    plain = []
    ours = []
    for row, sinogram in enumerate(scan.data.swapaxes(0, 1)):
        center = scanner.center + (row - (scanner.rows - 1) / 2) * math.tan(math.radians(scanner.lean))
        plain.append(Radon((side, side), scanner.degrees, scanner.bins, center, **lengths).fbp(torch.tensor(sinogram)))
        ours.append(pnp.ct(sinogram, scanner.degrees, center=center, layout="sinograms", **given).image)
    return min(scan.error(torch.stack(plain).numpy()), scan.error(np.stack(ours)))


def solved(scan: Scan) -> Outcome:
    try:
        result = pnp.ct(scan.data if scan.scanner.rows > 1 else scan.data[:, 0], scan.angles, **scan.keywords())
    except pnp.InputError:  # a refusal is not silent
        return Outcome(scan.traits, gain=math.nan, is_doubted=True)
    gain = -math.inf
    if math.prod(result.image.shape[:-2]) == scan.scanner.rows:  # or else the layout was mistaken
        gain = 20 * math.log10(true_back_projection(scan) / scan.error(result.image))
    return Outcome(scan.traits, gain, bool(result.doubts))


def sweep(seed: int, count: int) -> Iterator[dict[str, Any]]:
    """A row for each beam, and one for all."""
    outcomes = [solved(draw_scan(seed, index)) for index in tqdm(range(count), disable=None, leave=False)]
    for beam in sorted({each.traits["beam"] for each in outcomes}):
        yield {"scan": beam} | rates([each for each in outcomes if each.traits["beam"] == beam])
    yield {"scan": "all"} | rates(outcomes)


def rates(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    good = [each for each in outcomes if each.gain >= WORSE]
    worse = [each for each in outcomes if not each.gain >= WORSE]
    return {
        "problems": len(outcomes),
        "silently worse, %": 100 * sum(not each.is_doubted for each in worse) / len(outcomes),
        "worse with a doubt, %": 100 * sum(each.is_doubted for each in worse) / len(outcomes),
        "good but doubted, %": 100 * float(np.mean([each.is_doubted for each in good])) if good else None,
        "median gain, dB": float(np.nanmedian([each.gain for each in outcomes])),
    }
