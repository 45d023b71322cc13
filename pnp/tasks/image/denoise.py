"""Denoising."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Unpack

import numpy as np
from torch import Tensor

from pnp._tensors import has_derivative
from pnp.automatic.options import Choices, Options, with_shared_keywords
from pnp.diagnostics import reporting
from pnp.errors import Cancelled, InputError
from pnp.solvers import Result
from pnp.solvers.result import cancelled
from pnp.tasks.image.attempts import Attempt
from pnp.tasks.image.imaging import Estimates, Imaging
from pnp.tasks.image.layout import each_image, image_at, stack_shape
from pnp.tasks.image.metadata import NO_METADATA, Metadata
from pnp.tasks.image.stacks import places_around, with_neighbours

MOST_NEIGHBOURS = 6  # time and memory grow as the square of their number


@dataclass(frozen=True, kw_only=True, eq=False)
class Denoise(Imaging):
    """Imaging with no blur."""

    neighbours: int = 0
    window: tuple[Attempt, ...] = ()  # of the one image at hand and then of its neighbours, each denoised alone

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (np.ndim(self.neighbours) == 0 and self.neighbours in range(MOST_NEIGHBOURS + 1)):
            raise InputError(f"neighbours must be a whole number from 0 to {MOST_NEIGHBOURS}, not {self.neighbours!r}.")

    def places_around(self, place: tuple[int, ...], shape: tuple[int, ...]) -> list[tuple[int, ...]]:
        """Impulses would spread through an average."""
        return [] if self.noise == "impulse" else places_around(place, shape, int(self.neighbours))

    def run(self, image: Any, metadata: Metadata = NO_METADATA, estimates: Estimates | None = None) -> Result:
        shape = stack_shape(image) if self.neighbours else ()
        if not shape:
            return super().run(image, metadata, estimates)
        if isinstance(image, Tensor) and has_derivative(image):
            raise InputError("The motion between slices has no derivative; give --neighbours 0.")

        @lru_cache((2 * int(self.neighbours) + 1) ** 2)
        def alone(place: tuple[int, ...]) -> Attempt:
            return self.attempt(image_at(image, place), image, metadata, estimates)

        def run_one(x: Tensor, place: tuple[int, ...]) -> Result:
            try:
                window = tuple(map(alone, [place, *self.places_around(place, shape)]))
            except Cancelled:
                return cancelled(x.clone())
            return replace(self, window=window).run_one(x, image, metadata, estimates)

        return each_image(image, self.axes, run_one)

    def attempt(self, x: Tensor, given: Any, metadata: Metadata, estimates: Estimates | None) -> Attempt:
        if self.window:
            return with_neighbours(self.window[0], self.window[1:], given)
        return super().attempt(x, given, metadata, estimates)


@reporting
@with_shared_keywords
def denoise(
    image: Any,
    *,
    noise: str = "auto",
    neighbours: int = 0,
    tile: int | None = None,
    uncertainty: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Remove noise from an image, or from each slice of a stack.

    Parameters
    ----------
    image : array or tensor
        An array is (H, W), (H, W, C) with up to four channels, or a stack of either. A tensor is
        (..., C, H, W). Any units.
    noise : {"auto", "gaussian", "poisson", "camera", "coarse", "jpeg", "non-gaussian", "impulse"}, default "auto"
        White noise; that of photon counts; a processed photograph's; noise after interpolation; blocks
        and ringing; speckle, or noise that is skewed or has heavy tails; or some values that are plain wrong. "auto"
        tells all but the last apart, and ``settings["noise"]`` says which it found. With `sigma`, it means white noise.
    neighbours : int, default 0
        In a stack, how many slices on each side are averaged with each one, where they show the same thing.
        Motion is followed. 2 suits most films and volumes, and 6 is the most.
    tile : int, optional
        By default 1280, or more on a GPU that has the room.
        Where a solver is needed, an image of more pixels a side is restored in overlapping parts.
    uncertainty : bool, default False
        Also estimate the error of each pixel, as `result.uncertainty`. It takes six more solves.
    **options

    Returns
    -------
    Result
        Its `image` is floating point, with the kind, shape and units of the input.

    References
    ----------
    Chen, Zhu and Heng, "An efficient statistical method for image noise level estimation", 2015.
    Mäkitalo and Foi, "A closed-form approximation of the exact unbiased inverse of the Anscombe
    variance-stabilizing transformation", 2011.

    Examples
    --------
    >>> import numpy as np, pnp
    >>> scene = 200 * np.kron(np.eye(4), np.ones((16, 16)))
    >>> result = pnp.denoise(np.random.default_rng(0).normal(scene, 20))
    >>> round(result.settings["sigma"], -1), bool((result.image - scene).std() < 5)
    (20.0, True)
    """
    choices = Choices(**options)
    return Denoise(noise=noise, neighbours=neighbours, tile=tile, uncertainty=uncertainty, choices=choices).run(image)
