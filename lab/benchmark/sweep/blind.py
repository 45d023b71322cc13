"""The sweep of `deblur` with no kernel: a camera's JPEGs that are shaken, out of focus, partly so, or sharp."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import skimage.data
from numpy.random import Generator
from PIL import Image
from scipy import ndimage, signal
from tqdm import tqdm

import pnp
from lab.benchmark import camera
from lab.benchmark.quality_shaken import psnr_at_best_shift
from lab.benchmark.sweep.contents import log_uniform, printed, smooth_field
from lab.benchmark.sweep.run import WORSE

COUNT = 200

_KINDS = {"shake": 0.3, "rolled shake": 0.3, "defocus": 0.12, "shallow focus": 0.12, "sharp": 0.16}
_PHOTOGRAPHS = ("astronaut", "brick", "camera", "chelsea", "coffee", "coins", "gravel", "rocket")
_MARGIN = 16  # pixels of the scene beyond the frame; as many are not scored
_LONG = 8  # pixels, from end to end


class Shot(NamedTuple):
    kind: str
    photo: np.ndarray  # 8 bits
    truth: np.ndarray  # grey, on [0, 1]
    gamma: str  # "auto" for a file that does not say that it is sRGB
    is_long_shake: bool

    def score(self, image: np.ndarray) -> float:
        return psnr_at_best_shift(camera.luma(image / 255), self.truth, _MARGIN)


class Outcome(NamedTuple):
    shot: Shot
    gain: float  # dB
    is_doubted: bool
    is_unchanged: bool


def draw_shot(seed: int, index: int) -> Shot:
    rng = np.random.default_rng([seed, index, len(_KINDS)])
    kind = str(rng.choice(list(_KINDS), p=list(_KINDS.values())))
    side = int(rng.integers(208, 289))
    light = _scene(rng, side + 2 * _MARGIN, may_be_smooth=kind == "sharp")
    frame = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    blurred = light[frame]
    length = 0.0
    if kind.endswith("shake"):
        poses = camera.turns(rng, (side, side), (5, 28), (0.3, 1) if kind == "rolled shake" else (0, 0.1))
        length = side * np.ptp(poses[:, :2], axis=0).max()
        blurred = camera.shaken(light, poses, _MARGIN)
    elif kind != "sharp":
        blurred = _defocused(light, log_uniform(rng, 2, 8))[frame]
    if kind == "shallow focus":
        depth = smooth_field(rng, side) / 2 + np.linspace(0, 1, side)
        is_near = ndimage.gaussian_filter((depth < np.quantile(depth, rng.uniform(0.2, 0.7))).astype(float), 2)
        blurred = blurred + (light[frame] - blurred) * is_near[..., None]
    photo = camera.developed(rng, blurred, noise=log_uniform(rng, 0.5, 2.5))
    truth = camera.luma(camera.to_values(light[frame]))
    return Shot(kind, photo, truth, str(rng.choice(["srgb", "auto"])), bool(length > _LONG))


def _scene(rng: Generator, side: int, may_be_smooth: bool) -> np.ndarray:
    """In light: a photograph or a page, now and then at night among lamps."""
    if may_be_smooth and rng.random() < 0.2:
        values = smooth_field(rng, side)
    elif rng.random() < 0.12:
        values = 0.12 + 0.75 * printed(rng, side)
    else:
        picture = Image.fromarray(getattr(skimage.data, rng.choice(_PHOTOGRAPHS))())
        extent = round(min(rng.uniform(1, 1.6) * side, *picture.size))
        left, top = (int(rng.integers(length - extent + 1)) for length in picture.size)
        crop = picture.resize((side, side), Image.Resampling.LANCZOS, (left, top, left + extent, top + extent))
        values = np.asarray(crop) / 255
    light = camera.to_light(np.broadcast_to(np.atleast_3d(values), (side, side, 3)))
    if rng.random() < 0.15:
        lamps = np.zeros((side, side))
        lamps[*rng.integers(side, size=(2, 6))] = rng.uniform(20, 300, 6)
        light = rng.uniform(0.15, 0.6) * light + ndimage.gaussian_filter(lamps, 1)[..., None]
    return light


def _defocused(light: np.ndarray, radius: float) -> np.ndarray:
    disk = (radius + 0.5 - np.hypot(*np.mgrid[-9:10, -9:10])).clip(0, 1)
    return signal.fftconvolve(light, disk[..., None] / disk.sum(), "same", axes=(0, 1))


def solved(shot: Shot) -> Outcome:
    result = pnp.deblur(shot.photo, gamma=shot.gamma)
    gain = shot.score(result.image) - shot.score(shot.photo)
    return Outcome(shot, gain, bool(result.doubts), is_unchanged=result.settings["blur"] == "none")


def sweep(seed: int, count: int) -> Iterator[dict[str, Any]]:
    """A row for each kind, and one for all."""
    outcomes = [solved(draw_shot(seed, index)) for index in tqdm(range(count), disable=None, leave=False)]
    for kind in _KINDS:
        if chosen := [each for each in outcomes if each.shot.kind == kind]:
            yield {"photograph": kind} | rates(chosen)
    yield {"photograph": "all"} | rates(outcomes)


def rates(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    called_sharp = [each.is_unchanged and not each.is_doubted for each in outcomes if each.shot.is_long_shake]
    return {
        "problems": len(outcomes),
        "silently worse, %": 100 * float(np.mean([not (each.gain >= WORSE or each.is_doubted) for each in outcomes])),
        "long shakes called sharp, %": 100 * float(np.mean(called_sharp)) if called_sharp else None,
        "unchanged, %": 100 * float(np.mean([each.is_unchanged for each in outcomes])),
        "mean gain, dB": float(np.mean([each.gain for each in outcomes])),
    }
