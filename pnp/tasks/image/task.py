"""What all tasks on images share: estimates come first, and then the image is solved for and checked."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import torch
from torch import Tensor

from pnp.automatic.arrays import with_image
from pnp.automatic.options import Choices
from pnp.automatic.scaling import Units
from pnp.automatic.uncertainty import Kind, with_uncertainty
from pnp.errors import Cancelled, InputError
from pnp.noise.models import Noise, NonGaussianNoise
from pnp.noise.simulation import with_noise
from pnp.noise.specks import WIDEST
from pnp.solvers import Result
from pnp.solvers.result import cancelled
from pnp.tasks.image.attempts import Attempt, best_attempt
from pnp.tasks.image.layout import each_image, only_image
from pnp.tasks.image.metadata import NO_METADATA, Metadata
from pnp.tasks.image.noise_estimate import KINDS
from pnp.tasks.image.sensor import Defects, find_defects
from pnp.tasks.image.squares import Mapping, Squares


class AnyEstimates(Protocol):
    """Frozen, so that the tiles of an image, the frames of a film and a preview's windows can all use the same."""

    @property
    def units(self) -> Units: ...

    @property
    def noise(self) -> Noise: ...

    @property
    def is_blank(self) -> bool:
        """Whether they are of an image of one value, and so say nothing of any other."""


Estimates = TypeVar("Estimates", bound=AnyEstimates)


@dataclass(frozen=True, kw_only=True, eq=False)
class ImageTask(ABC, Generic[Estimates]):
    """A task with its keywords, checked. `x` is one (C, H, W) image, or volume, out of what the user has `given`."""

    noise_kinds: ClassVar[tuple[str, ...]] = KINDS
    model_error: ClassVar[float] = (
        0.0  # of the range; so much of the data may be left over for other reasons than noise
    )

    choices: Choices
    noise: str = "auto"
    tile: int | None = None
    uncertainty: bool = False
    share: float | None = None  # of its change that a result keeps, if that is not for the referee to say

    def __post_init__(self) -> None:
        if self.noise not in self.noise_kinds:
            raise InputError(f"The noise must be one of {', '.join(map(repr, self.noise_kinds))}, not {self.noise!r}.")

    @property
    def axes(self) -> int:
        """Of one image: 2, or 3 for a volume."""
        return 2

    @property
    def is_checked(self) -> bool:
        """A user who names a method or a level of noise gets just that run."""
        return self.axes == 2 and self.noise != "impulse" and self.choices.leaves_all_open

    @property
    def is_refereed(self) -> bool:
        """Whether the input is an answer too, towards which a result can be drawn back."""
        return True

    @property
    def guesses_model(self) -> bool:
        """Whether `measure` is only what is usual, and nothing that the user has said."""
        return False

    @abstractmethod
    def estimate(self, x: Tensor, given: Any, metadata: Metadata) -> Estimates: ...

    @abstractmethod
    def restore(self, x: Tensor, given: Any, estimates: Estimates) -> Result:
        """Solve for each tile, and check it."""

    def measure(self, scene: Tensor, estimates: Estimates) -> Tensor:
        """The data that a scene would give with no noise and no holes, both in working units."""
        return scene

    def measuring(self, estimates: Estimates) -> Mapping:
        """`measure`, for any part of the scene."""
        return lambda part, top, left: self.from_corner(top, left).measure(part, estimates)

    def squares(self, x: Tensor, estimates: Estimates) -> Squares:
        return Squares(x.shape[1:], estimates.units, self.reach(estimates))

    def as_answer(self, data: Tensor) -> Tensor:
        """The data as an image of the result's size, with nothing removed and nothing added."""
        return data

    def kind(self, estimates: Estimates) -> Kind:
        """Of the problem that `measure` makes. It counts only if there are no holes."""
        return Kind.NOISE

    def reach(self, estimates: Estimates) -> int:
        """How many pixels at the edge of its data `measure` can only guess."""
        return 0

    def defects(self, x: Tensor) -> Defects:
        """Those that the task takes off before it measures anything."""
        return self._defects(x, WIDEST)

    def with_defects(self, result: Result, x: Tensor, defects: Defects, estimates: Estimates) -> Result:
        """Among noise with heavy tails a lone pixel is noise, and among any other it may be a star."""
        return defects.applied_to(result, x, keep_lone=not isinstance(estimates.noise, NonGaussianNoise))

    def unwatched(self) -> Self:
        """The task for a run that the user can cancel, but is not shown."""
        return replace(self, choices=replace(self.choices, callback=self.choices.trial_callback()))

    def again(self, estimates: Estimates) -> Self:
        """The task for another run on the same image, which keeps what is slow to find."""
        return self

    def from_corner(self, top: int, left: int) -> Self:
        """The task for a part of the image that begins there, and shares the estimates of the whole."""
        return self

    def at_level(self, sigma: float, estimates: Estimates) -> Self:
        """The task, told that the noise is white and of this level."""
        return replace(self.again(estimates), noise="gaussian", choices=replace(self.choices, sigma=sigma))

    def estimates_of(self, image: Any, metadata: Metadata) -> Estimates:
        """Of one image as a user gives it, for `run` to use on others."""
        return self.estimate(self.defects(only_image(image, self.axes)).mended, image, metadata)

    def run(self, image: Any, metadata: Metadata = NO_METADATA, estimates: Estimates | None = None) -> Result:
        """Each image of a stack gets estimates of its own, unless some are given."""
        return each_image(image, self.axes, lambda x, _: self.run_one(x, image, metadata, estimates))

    def run_one(self, x: Tensor, given: Any, metadata: Metadata, estimates: Estimates | None) -> Result:
        try:
            task, defects, estimates, result = self.attempt(x, given, metadata, estimates)
        except Cancelled:
            return cancelled(x.clone())
        if self.uncertainty:
            result = task._with_uncertainty(result, defects.mended.detach(), given, estimates)
        return self.with_defects(result, x, defects, estimates)

    def attempt(self, x: Tensor, given: Any, metadata: Metadata, estimates: Estimates | None) -> Attempt:
        """All of `run_one` but the error map and the specks."""
        return best_attempt(self, self.defects(x), given, metadata, estimates)

    def _defects(self, x: Tensor, widest_speck: int) -> Defects:
        if self.noise == "impulse":
            return Defects(x)
        return find_defects(x, widest_speck, may_have_stripes=self.axes == 2 and self.choices.sigma is None)

    def _with_uncertainty(self, result: Result, x: Tensor, given: Any, estimates: Estimates) -> Result:
        """Each draw goes through all of `restore`, so the map counts its tiles and filters too."""
        units = estimates.units
        image = units.inward(result.image.detach().to(x))
        fit = self.measure(image, estimates)
        holes = ~x.isfinite()

        def simulation(scene: Tensor, seed: int, choices: Choices) -> Result:
            y = with_noise(self.measure(scene, estimates), estimates.noise, units.inward(x), fit, seed)
            simulated = torch.where(holes, x, units.outward_image(y))
            draw = replace(self, choices=choices).restore(simulated, given, estimates)
            return with_image(draw, units.inward(draw.image))

        result = with_uncertainty(result, image, simulation, self.choices, self.kind(estimates), holes)
        if result.uncertainty is not None:
            result.uncertainty *= 0 if units.flat else units.scale
        return result
