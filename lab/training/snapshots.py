"""Grey photographs as the search for a kernel is given them, and the kernels that it might offer for them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lab.training.captures import displayed, noisy, unevenly_blurred, with_highlights
from lab.training.dice import chance, log_uniform, normal, one_of, uniform
from lab.training.kernels import Spread, estimated, hand_shake, random_spread
from lab.training.noises.filters import blurred, enlarged
from lab.training.patterns import patterned
from lab.training.scenes import printed, starry
from pnp.operators import Blur
from pnp.operators.transfer_curves import srgb_to_light
from pnp.tasks.image.blind import kernels
from pnp.tasks.image.blind.defocus import Round
from pnp.tasks.image.blind.edges import Frame
from pnp.tasks.image.blind.photograph import unclipped
from pnp.tasks.image.blind.pyramid import RATIO, Level
from pnp.tasks.image.blind.shake import CONTRAST

Blurred = tuple[Spread | Round | None, Tensor, Tensor]  # the blur, the light that it leaves, and its width

_LONGEST = 34  # pixels; a longer kernel is judged in a smaller copy
_LONGEST_MISSED = 60
_LAYERS = 3


class Camera(NamedTuple):
    curve: float  # see `displayed`
    shoulder: float
    sharpening: float
    is_tagged: bool  # its file says that it is sRGB, so the search works on light

    @classmethod
    def random(cls) -> "Camera":
        curve = one_of([0.0, 1.0, uniform(0.7, 1.15)], [1.2, 1.5, 1.3])
        shoulder = one_of([1.0, uniform(0.55, 0.95)], [2, 1]) if curve else 1.0
        return cls(curve, shoulder, one_of([0.0, uniform(0.1, 0.8)]), is_tagged=bool(curve) and chance(0.6))

    def light(self, values: Tensor) -> Tensor:
        return srgb_to_light(values).lerp(values, 1 - min(self.curve, 1)) ** max(self.curve, 1)

    def values(self, light: Tensor) -> Tensor:
        return displayed(light, self.curve, self.shoulder).clamp_max(1)

    def as_searched(self, values: Tensor) -> Tensor:
        return srgb_to_light(values) if self.is_tagged else values


class Snapshot(NamedTuple):
    """Its images are (H, W), and wrap around."""

    camera: Camera
    truth: Tensor
    blurred: Tensor  # the photograph without its noise
    photo: Tensor
    valid: Tensor
    blur: Spread | Round | None  # the widest, if it varies
    width: Tensor  # of the blur at each pixel, along its longest axis


def random_snapshot(crop: Tensor) -> Snapshot:
    camera = Camera.random()
    scene = camera.light(_content(crop).clamp(0, 1))
    if chance(0.15):
        scene = with_highlights(scene)
    ways: list[Callable[[Tensor], Blurred]] = [_shaken, _defocused, _partly_blurred, _sharp]
    blur, light, width = one_of(ways, [5.2, 1.4, 1.9, 1.5])(scene)

    truth, clean = (_sharpened(camera.values(each), camera.sharpening) for each in (scene, light))
    photo, _ = noisy(clean)
    return Snapshot(camera, truth[0], clean[0], photo[0], unclipped(photo), blur, width.expand_as(photo[0]))


def _content(crop: Tensor) -> Tensor:
    """With the softness that any lens leaves, which is not to be undone."""
    crop = one_of([_as_it_is, printed, patterned, starry, _smooth_field], [74, 12, 9, 2, 3])(crop)
    if chance(0.15):
        return enlarged(crop, uniform(1, 1.8))
    return blurred(crop, uniform(0.3, 0.9)) if chance(0.25) else crop


def _as_it_is(crop: Tensor) -> Tensor:
    return crop


def _smooth_field(crop: Tensor) -> Tensor:
    field = blurred(torch.randn_like(crop), log_uniform(3, 25))
    return (field - field.min()) / (field.max() - field.min())


def _sharpened(values: Tensor, amount: float) -> Tensor:
    return (values + amount * (values - blurred(values, 1.0))).clamp(0, 1) if amount else values


def _sharp(scene: Tensor) -> Blurred:
    return None, scene, torch.zeros(())


def _shaken(scene: Tensor) -> Blurred:
    spread = hand_shake(uniform(4, _LONGEST_MISSED if chance(0.1) else _LONGEST))
    if chance(0.15):
        spread = random_spread(_LONGEST)
    there = spread.rolled(log_uniform(0.2, 2)) if chance(0.6) else spread
    here = replace(spread, places=2 * spread.places - there.places)
    light = unevenly_blurred(scene, here.kernel(spread.side()), there.kernel(spread.side()))
    return spread, light, _width(spread.kernel(spread.side()))


def _defocused(scene: Tensor) -> Blurred:
    blur = _random_round()
    return blur, Blur(blur.kernel(), scene.shape[1:])(scene), _width(blur.kernel())


def _partly_blurred(scene: Tensor) -> Blurred:
    """A shallow focus, whose blur grows gently or at once; or a subject that moved."""
    side = scene.shape[-1]
    field = blurred(torch.randn(1, side, side), uniform(10, 40))
    depth = ((field - field.quantile(uniform(0.1, 0.8))) / field.std() * log_uniform(0.7, 30)).clamp(0, 1)
    blur: Spread | Round
    if chance(0.2):
        blur = hand_shake(uniform(6, _LONGEST))
        layers = [kernels.point(), blur.kernel(blur.side())]
    else:
        blur = _random_round()
        layers = [kernels.point(), *(blur.zoomed(step / _LAYERS).kernel() for step in range(1, _LAYERS + 1))]
    shares = [(1 - (depth * (len(layers) - 1) - index).abs()).clamp_min(0) for index in range(len(layers))]
    parts = [share * Blur(kernel, (side, side))(scene) for share, kernel in zip(shares, layers, strict=True)]
    return blur, torch.stack(parts).sum(0), depth[0] * _width(layers[-1])


def _random_round() -> Round:
    return one_of([Round(log_uniform(1.5, 11), uniform(0, 1)), Round(0, log_uniform(0.8, 4.5))], [2, 1])


def _width(kernel: Tensor) -> Tensor:
    return torch.tensor(kernels.widths(kernel)[1])


def candidate_for(snapshot: Snapshot) -> Tensor:
    """Right, nearly right or wrong; and now and then bent to the scene's own edges, as a search leaves it."""
    blur = snapshot.blur
    if chance(0.12):
        return kernels.point()
    if chance(0.3):
        return _searched_from_afar(snapshot)
    if blur is None or chance(0.15):
        kernel = one_of([_any_shake, _any_round, _any_spike])()
    elif isinstance(blur, Round):
        zoom = 1 + normal(log_uniform(0.02, 0.3))
        alike = one_of([blur, Round(0, blur.width()), Round(2 * blur.width(), 0.4)], [3, 1, 1])
        kernel = alike.zoomed(max(zoom, 0.3)).kernel()
    else:
        spread = blur if chance(0.25) else _mistaken(blur)
        kernel = estimated(spread, spread.side()) if chance(0.4) else spread.kernel(spread.side())
    if chance(0.18):
        kernel = _searched_from(kernel, snapshot)
    return kernel if kernel.isfinite().all() else kernels.point()


def _any_shake() -> Tensor:
    spread = hand_shake(log_uniform(2, _LONGEST))
    return spread.kernel(spread.side())


def _any_round() -> Tensor:
    return one_of([_random_round(), Round(0, log_uniform(0.4, 1.5))]).kernel()


def _any_spike() -> Tensor:
    """What a search collapses to: a core, with faint arms along the scene's long edges."""
    arms = [_any_shake(), Round(0, uniform(0.3, 1.2)).kernel()]
    side = max(map(len, arms))
    arms = [kernels.with_side(each, side) for each in arms]
    return arms[0].lerp(arms[1], uniform(0.3, 0.9))


def _mistaken(spread: Spread) -> Spread:
    size = float(spread.places.abs().max())
    if chance(0.15):
        spread = replace(spread, places=-spread.places)
    if chance(0.2):  # only a part of the path
        times = torch.linspace(0, 1, len(spread.shares))
        spread = replace(spread, shares=spread.shares * ((times - uniform()).abs() < uniform(0.15, 0.7)))
    spread = replace(spread, places=spread.places * (1 + uniform(-0.4, 0.4) * uniform()))
    if chance(0.4):
        spread = replace(spread, softness=0.3)
    return spread.distorted(log_uniform(0.2, 0.6 + size / 4)).rolled(log_uniform(0.1, 0.3 + size / 4))


def _searched_from_afar(snapshot: Snapshot) -> Tensor:
    """From a point in a small copy. Such a search often takes the scene's own lines and patterns for a long blur."""
    levels = one_of([2, 3])
    grey = snapshot.camera.as_searched(snapshot.photo)
    level = Level((grey * CONTRAST / (grey.std() + 1e-3))[None], snapshot.valid[None]).smaller(levels)
    kernel = kernels.with_side(kernels.point(), one_of([11, 15, 19]))
    frame = level.frame(len(kernel))
    price = log_uniform(2e-3, 1.5e-2)
    spread = log_uniform(0.1, 4)
    for _ in range(4):
        equations = frame.equations(frame.strong_edges(kernel, price), len(kernel))
        kernel = kernels.tidied(equations.solution(kernel, spread, 0.01), 0.1, 0.03)
    kernel = kernels.trimmed(kernels.zoomed(kernel, RATIO**levels))
    return _searched_from(kernel, snapshot) if chance(0.5) else kernel


def _searched_from(kernel: Tensor, snapshot: Snapshot) -> Tensor:
    grey = snapshot.camera.as_searched(snapshot.photo)
    kernel = kernels.with_side(kernel, len(kernel) + 4)
    frame = Frame((grey * CONTRAST / (grey.std() + 1e-3))[None], snapshot.valid[None], len(kernel))
    price = log_uniform(5e-4, 4e-3)
    for _ in range(2):
        equations = frame.equations(frame.strong_edges(kernel, price), len(kernel))
        kernel = kernels.tidied(equations.solution(kernel, 0.03, 0.01), 0.1, 0.03)
    return kernel
