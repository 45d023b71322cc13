"""The patch prior: what a hole hides looks like the rest of the image."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import Scalar, as_tensor, per_item
from pnp.errors import InputError
from pnp.native.patches import SIDE
from pnp.priors.base import Prior
from pnp.priors.patch_pyramid import has_whole_patch
from pnp.priors.patch_synthesis import Synthesis
from pnp.priors.patch_windows import Box, windows

_DEVIATION = 0.02  # of an image from its collage, as a share of its range


class _Piece(NamedTuple):
    """A hole or a part of one, whose synthesis works on (values − low) / span."""

    window: Box
    hole: np.ndarray
    low: np.ndarray  # of each channel
    high: np.ndarray
    span: float
    synthesis: Synthesis

    def outward(self, values: np.ndarray) -> np.ndarray:
        return (self.low + self.span * values).clip(self.low, self.high)


class Patches(Prior):
    """The holes of an image are a collage of 7 × 7 patches from the rest of it, found by multi-scale PatchMatch.

    As a denoiser, it draws the holes towards the collage that is nearest to them, the more the higher σ is. The search
    starts from the collage that `complete` gives, so a solver may start from empty holes. The other pixels are left as
    they are. The result is the same on every run and for any number of threads. The search runs on the CPU, and
    gradients take the collage for a constant.

    Parameters
    ----------
    image : tensor
        (C, H, W) or (H, W), real, in any units. What it holds in the holes is never read.
    missing : array or tensor
        (H, W), true in the holes.
    usable : array or tensor, optional
        (H, W), true at the pixels that may be copied. By default, all that are finite and outside the holes.

    References
    ----------
    Y. Wexler, E. Shechtman and M. Irani, "Space-time completion of video", 2007.

    C. Barnes, E. Shechtman, A. Finkelstein and D. Goldman, "PatchMatch: a randomized correspondence algorithm for
    structural image editing", 2009.

    A. Newson, A. Almansa, Y. Gousseau and P. Pérez, "Non-local patch-based image inpainting", 2017.

    Examples
    --------
    >>> from pnp.operators import Mask
    >>> from pnp.solvers import hqs
    >>> stripes = (torch.arange(48) // 3 % 2).float().repeat(48, 1)
    >>> missing = torch.zeros(48, 48, dtype=torch.bool)
    >>> missing[16:32, 16:32] = True
    >>> y = stripes * ~missing
    >>> result = hqs(Mask(~missing), y, Patches(y, missing), weight=1e-4, sigmas=[0.2, 0.1, 0.05])
    >>> bool((result.image - stripes).abs().max() < 0.2)
    True
    """

    name = "patches"
    convex = False

    def __init__(self, image: Any, missing: Any, usable: Any = None) -> None:
        image = as_tensor(image).detach()
        if image.ndim not in (2, 3) or image.is_complex():
            raise InputError(f"Patches come from one real image, (C, H, W) or (H, W), not {tuple(image.shape)}.")
        self._image = image = image.to(torch.promote_types(image.dtype, torch.float32))
        self._missing = _as_mask(missing, image)
        self._known = ~self._missing
        for plane in np.moveaxis(_pixels(image), 2, 0):
            self._known &= np.isfinite(plane)
        self._usable = self._known if usable is None else self._known & _as_mask(usable, image)
        if not has_whole_patch(self._usable):
            raise InputError(f"No patch of {SIDE} × {SIDE} pixels is whole, so there is no texture to copy.")

    def complete(self, on_step: Callable[[], object] = lambda: None) -> Tensor:
        """The image with its holes filled. This needs no solver.

        Parameters
        ----------
        on_step : callable, optional
            Called with no arguments throughout the work, which it can end by raising an exception.

        Returns
        -------
        tensor
            Floating point, with the image's shape and device. Outside the holes it is exactly the image.

        Examples
        --------
        >>> missing = torch.zeros(24, 24)
        >>> missing[8:16, 8:16] = 1
        >>> Patches(5 * (1 - missing), missing).complete().unique()
        tensor([5.])
        """
        completed = _copy_on_cpu(self._image)
        for _ in self._fill(_pixels(completed), on_step):
            pass
        return completed.to(self._image.device)

    def shrink(self, z: Tensor, threshold: Scalar) -> Tensor:
        shape = self._image.shape
        if z.shape[-len(shape) :] != shape or z.is_complex():
            raise InputError(
                f"These patches are for real images of {tuple(shape)}, not for {tuple(z.shape)}; "
                "in `inpaint`, give fill='texture' in place of a prior."
            )
        images = z.reshape(-1, *shape)
        thresholds = torch.as_tensor(per_item(threshold, z)).to(z).expand_as(z).reshape(images.shape)
        return torch.stack([self._shrunk(*pair) for pair in zip(images, thresholds, strict=True)]).reshape(z.shape)

    def _shrunk(self, z: Tensor, threshold: Tensor) -> Tensor:
        """The prox of ‖z − collage‖² / (2·deviation²) in the holes, for one image."""
        completed, pieces = self._completion
        known = torch.from_numpy(self._known)
        given = _copy_on_cpu(z).to(completed)
        gain, offset = _line(completed[..., known], given[..., known])  # a task hands its prior rescaled images
        deviation = _DEVIATION * gain * max((piece.span for piece in pieces), default=1)
        pull = threshold / (threshold + deviation**2)

        collage = ((given - offset) / gain).lerp(completed, pull.detach().cpu().to(completed))
        for piece in pieces:
            pixels = _pixels(collage)[piece.window]
            guess = (pixels[piece.hole] - piece.low) / piece.span
            pixels[piece.hole] = piece.outward(piece.synthesis.values_near(guess))
        missing = torch.from_numpy(self._missing).to(z.device)
        return z.lerp(torch.where(missing, (gain * collage + offset).to(z), z), pull)

    @cached_property
    def _completion(self) -> tuple[Tensor, list[_Piece]]:
        completed = _copy_on_cpu(self._image)
        return completed, list(self._fill(_pixels(completed), lambda: None))

    def _fill(self, pixels: np.ndarray, on_step: Callable[[], object]) -> Iterator[_Piece]:
        """In place. A later piece has to fit the earlier ones, but never copies from them."""
        known = self._known.copy()
        for window, hole in windows(self._missing, self._usable):
            planes = [plane[known[window]] for plane in np.moveaxis(pixels[window], 2, 0)]
            low = np.array([plane.min() for plane in planes])
            high = np.array([plane.max() for plane in planes])
            span = float((high - low).max()) or 1.0
            scaled = ((np.where(known[window][..., None], pixels[window], low) - low) / span).astype(np.float32)
            synthesis = Synthesis(scaled, hole, known[window].copy(), self._usable[window], on_step)
            piece = _Piece(window, hole, low, high, span, synthesis)
            pixels[window][hole] = piece.outward(synthesis.values())
            known[window] |= hole
            yield piece


def _line(x: Tensor, y: Tensor) -> tuple[float, float]:
    """The gain and the offset of y ≈ gain·x + offset. The gain is 1 unless y rises with x."""
    centred = x.double() - x.double().mean()
    covariance = float((centred * (y - y.mean())).sum())
    gain = covariance / float(centred.square().sum()) if covariance > 0 else 1.0
    return gain, float(y.mean() - gain * x.mean())


def _as_mask(mask: Any, image: Tensor) -> np.ndarray:
    mask = as_tensor(mask)
    if mask.shape != image.shape[-2:]:
        raise InputError(f"The mask is {tuple(mask.shape)} but the image is {tuple(image.shape)}; give it as (H, W).")
    return mask.bool().cpu().numpy()


def _copy_on_cpu(image: Tensor) -> Tensor:
    return image.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)


def _pixels(image: Tensor) -> np.ndarray:
    """As (H, W, C). On the CPU, this is a view."""
    return image.cpu().reshape(-1, *image.shape[-2:]).movedim(0, 2).numpy()
