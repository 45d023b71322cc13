"""The denoiser of the trained steps, fitted to any image and precision as the other networks are."""

import torch
from torch import Tensor

from pnp.networks.fitting import denoise_any_image
from pnp.networks.planner import Conditions, Step
from pnp.networks.stepper import GUIDES, Stepper, bundled_stepper
from pnp.priors.cnn import CNN, move


class SteppingDenoiser(CNN):
    def __init__(self, is_grey: bool) -> None:
        self._stepper = bundled_stepper(is_grey)
        super().__init__(lambda colour: self._stepper.denoiser, "auto")

    def plan(self, conditions: Conditions, like: Tensor) -> list[Step]:
        move(self._stepper, like.device, like.dtype)
        return self._stepper.planner(conditions)

    def at_step(self, images: Tensor, step: Step) -> Tensor:
        """`images` is what `Stepper` takes."""
        denoiser = self._stepper.denoiser
        half = self._half_precision(denoiser, images, step.sigma)
        sigma = step.sigma.expand(len(images), 1, 1, 1)
        with torch.autocast(images.device.type, half, enabled=half is not None):
            denoised = denoise_any_image(_Hinted(self._stepper, step.hint), images, sigma)
        if half == torch.float16:  # it overflows only where the noise is of no account
            return torch.where(denoised.isfinite(), denoised, images[:, : denoiser.channels])
        return denoised


class _Hinted:
    """The network at one step, as `denoise_any_image` takes it."""

    def __init__(self, stepper: Stepper, hint: Tensor) -> None:
        self.stepper = stepper
        self.hint = hint.view(1, -1, 1, 1)
        self.channels = (1 + GUIDES) * stepper.denoiser.channels
        self.multiple = stepper.multiple
        self.reach = stepper.denoiser.reach

    def __call__(self, images: Tensor, sigma: Tensor) -> Tensor:
        return self.stepper(images, sigma, self.hint)
