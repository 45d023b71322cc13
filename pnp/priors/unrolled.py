"""The denoiser of the unrolled network, fitted to any image and precision as the other networks are."""

from itertools import islice

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from pnp.networks.batching import batched
from pnp.networks.fitting import in_tiles
from pnp.networks.hypernetwork import Conditions, Step
from pnp.networks.precision import in_half_or_single
from pnp.networks.unrolled import GUIDES, Answer, UnrolledNetwork, bundled_unrolled
from pnp.priors.cnn import CNN, copy_for

HiddenState = tuple[Tensor, ...]

_USUAL_NOISE = 0.01
_REACH = 24  # pixels; at the low σ of these steps, none further off matters


class UnrolledDenoiser(CNN):
    """For one device and precision. Its weights never move, so all callers can share it."""

    def __init__(self, is_grey: bool, device: torch.device, dtype: torch.dtype) -> None:
        self._unrolled = copy_for(bundled_unrolled(is_grey), device, dtype)
        self._on_trial = _OnTrial(self._unrolled)
        super().__init__(lambda colour: self._unrolled.denoiser, "auto")

    def plan(self, conditions: Conditions) -> list[Step]:
        return self._unrolled.planner(conditions)

    def at_step(self, images: Tensor, step: Step, hidden: HiddenState, tile: int) -> tuple[Tensor, HiddenState]:
        """`images` are as `UnrolledNetwork` takes them. `hidden` is the last step's, under the same `tile`."""
        half = self._half_precision(self._on_trial, images, step.sigma)
        sigma = step.sigma.expand(len(images), 1, 1, 1)
        network = _AtStep(self._unrolled, step, hidden, may_overflow=half == torch.float16)
        with in_half_or_single(images.device, half):
            answer = in_tiles(network, images, sigma, tile)
        return answer, tuple(network.written)


class _AtStep:
    """The network at one step, as `in_tiles` takes it. Each tile keeps its own hidden state, unstitched."""

    def __init__(self, unrolled: UnrolledNetwork, step: Step, hidden: HiddenState, may_overflow: bool) -> None:
        self.unrolled = unrolled
        self.hint = step.hint.view(1, -1, 1, 1)
        self.number = step.number
        self.unread = iter(hidden)
        self.written: list[Tensor] = []
        self.may_overflow = may_overflow
        self.multiple = unrolled.multiple
        self.reach = _REACH

    def __call__(self, images: Tensor, sigma: Tensor) -> Tensor:
        hints = self.hint.expand(len(images), -1, -1, -1)
        state = islice(self.unread, 1)
        denoised, *hidden = batched(self._answer, (self.unrolled, self.number), images, sigma, hints, *state)
        answer = Answer(denoised, hidden[0] if hidden else None)
        if self.may_overflow:
            answer = _finite(answer, images[:, : self.unrolled.denoiser.channels])
        if answer.hidden is not None:
            self.written.append(answer.hidden)
        return answer.images

    def _answer(self, images: Tensor, sigma: Tensor, hints: Tensor, hidden: Tensor | None = None) -> list[Tensor]:
        return [each for each in self.unrolled(images, sigma, hints, self.number, hidden) if each is not None]


def _finite(answer: Answer, noisy: Tensor) -> Answer:
    """Float16 overflows only where the noise is of no account, so the image stays as it is there."""
    untouched = F.pad(noisy, (0, 0, 0, 0, 0, answer.images.shape[1] - noisy.shape[1]))
    images = torch.where(answer.images.isfinite(), answer.images, untouched)
    if answer.hidden is None:
        return Answer(images, None)
    return Answer(images, answer.hidden.nan_to_num(0, 0, 0))


class _OnTrial(nn.Module):
    """The network as a plain denoiser, for the check of half precision: a late, deep step, with blurred guides."""

    def __init__(self, unrolled: UnrolledNetwork) -> None:
        super().__init__()
        self.unrolled = unrolled
        self.channels = unrolled.denoiser.channels

    def forward(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        plan = self.unrolled.planner(Conditions(_USUAL_NOISE))
        step = max(reversed(plan), key=lambda step: self.unrolled.depths[step.number])
        blurred = F.avg_pool2d(noisy, 3, stride=1, padding=1, count_include_pad=False)
        images = torch.cat([noisy] + GUIDES * [blurred], 1)
        return self.unrolled(images, sigma, step.hint.view(1, -1, 1, 1), step.number).images[:, : self.channels]
