"""The keywords that `reconstruct` and all tasks share."""

import inspect
import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, wraps
from os import PathLike
from typing import Any, TypedDict, TypeVar, cast

import torch
from torch import Tensor, nn

from pnp import solvers
from pnp.automatic.keywords import check_keywords
from pnp.errors import Cancelled, InputError
from pnp.priors import TV, Prior, SoftThreshold, Wavelet, load_denoiser
from pnp.priors.cnn import CNN, SharedCNN, load_coarse_denoiser
from pnp.priors.module import as_denoiser
from pnp.solvers.loop import Progress

SOLVERS = tuple(sorted(solvers.SOLVERS))
PRIORS = ("cnn", "tv", "wavelet", "soft")
_WAVELET_DECAY = 0.125  # coarse details are seldom zero in a photograph
_LEAST_GIVEN_SIGMA = 1e-4  # in working units; a given 0 would leave no weight at all
_MOST_GIVEN_SIGMA = 1e4  # the data then count for nothing, and more would overflow
_bundled_network = lru_cache(1)(SharedCNN)
_bundled_coarse_network = lru_cache(1)(load_coarse_denoiser)

Function = TypeVar("Function", bound=Callable[..., Any])

_KEYWORDS = """\
prior : {"cnn", "tv", "wavelet", "soft"}, Prior, callable or torch.nn.Module, optional
    The bundled network, total variation, the Haar frame, soft thresholding of the pixels, any of
    `pnp.priors`, or a denoiser ``(x, sigma) -> x``. By default the one that suits the data;
    `settings` says which.
checkpoint : path, optional
    A network's file, to use in place of the bundled one.
solver : str, optional
    The name of one of `pnp.solvers`.
sigma : float, optional
    The standard deviation of the noise, in the data's own units. By default it is found.
strength : float, default 1
    Multiplies the automatic weight: above 1 for a smoother image, below 1 for more detail.
iterations : int, optional
    The length of a denoiser's schedule, or the cap for a convex prior.
device : str or torch.device, optional
    By default that of a tensor; for an array, the GPU if there is one.
callback : callable, optional
    Gets an object with `iteration`, `max_iter` and `x` after each iteration of each run, and
    cancels that run by returning True. Trials that choose a setting report `iteration` 0."""


class Options(TypedDict, total=False):
    prior: Any
    checkpoint: str | PathLike | None
    solver: str | None
    sigma: float | None
    strength: float
    iterations: int | None
    device: Any
    callback: Callable[[Progress], bool | None] | None


def with_shared_keywords(function: Function) -> Function:
    """Put the text on the shared keywords where the docstring has the line `**options`, and refuse others."""
    if function.__doc__:  # python -OO drops docstrings
        lines = function.__doc__.splitlines()
        placeholder = next(line for line in lines if line.strip() == "**options")
        indent = placeholder.removesuffix("**options")
        function.__doc__ = function.__doc__.replace(placeholder, textwrap.indent(_KEYWORDS, indent))
    named = [name for name in inspect.signature(function).parameters if name != "options"]

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        check_keywords(function.__name__, keywords, [*named, *Options.__annotations__])
        with torch.autocast("cpu", enabled=False):  # the caller's would round the estimates, which are made there
            return function(*arguments, **keywords)

    return cast(Function, checked)


def whole_number(value: Any, what: str) -> int:
    """`value`, which has to be 1 or more."""
    number = _number(value)
    if not (number >= 1 and number.is_integer()):
        raise InputError(f"The {what} must be a whole number, 1 or more, not {value}.")
    return int(value)


def _number(value: Any) -> float:
    """NaN, which fails every comparison, for anything but one number."""
    if isinstance(value, str):
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, RuntimeError):
        return math.nan


@dataclass
class Choices:
    """`Options`, checked, with a checkpoint loaded as the prior."""

    prior: Any = None
    checkpoint: str | PathLike | None = None
    solver: str | None = None
    sigma: float | None = None
    strength: float = 1.0
    iterations: int | None = None
    device: Any = None
    callback: Callable[[Progress], bool | None] | None = None

    def __post_init__(self) -> None:
        if not (self.prior in (None, *PRIORS) or callable(self.prior)):
            names = ", ".join(map(repr, PRIORS))
            raise InputError(f"The prior must be {names} or a callable (x, sigma), not {self.prior!r}.")
        if self.solver not in (None, *SOLVERS):
            raise InputError(f"The solver must be one of {', '.join(SOLVERS)} (or fbp, for CT), not {self.solver!r}.")
        if self.sigma is not None and not 0 <= _number(self.sigma) < math.inf:
            raise InputError(f"sigma must be one finite number, 0 or more, not {self.sigma}.")
        if not 0 < _number(self.strength) < math.inf:
            raise InputError(f"The strength must be finite and above 0, not {self.strength}.")
        if self.iterations is not None:
            self.iterations = whole_number(self.iterations, "number of iterations")
        if self.checkpoint is not None:
            if self.prior not in (None, "cnn"):
                raise InputError("A checkpoint is itself the prior; give one or the other.")
            self.prior = load_denoiser(self.checkpoint)
            self.checkpoint = None
        if isinstance(self.prior, nn.Module):  # once, so that it is tried out only once
            self.prior = as_denoiser(self.prior)

    def options(self) -> Options:
        """As keywords again, to hand on without loading a checkpoint twice."""
        return cast(Options, dict(vars(self)))

    @property
    def names_a_method(self) -> bool:
        """A user who names a prior, a solver or a number of iterations means that run, and no choice among others."""
        return not (self.prior is None and self.solver is None and self.iterations is None)

    @property
    def leaves_all_open(self) -> bool:
        """Whether the user asks for no more than a good image, and so for no more smoothing than the noise needs."""
        is_usual = self.prior in (None, "cnn") and self.solver is None and self.iterations is None
        return is_usual and self.sigma is None and self.strength <= 1

    def trial_callback(self) -> Callable[[Progress], bool | None] | None:
        """For a run that only chooses a setting. The user can cancel it, but should not count its iterations."""
        callback = self.callback
        if callback is None:
            return None
        return lambda progress: callback(progress._replace(iteration=0))

    def stop_if_cancelled(self, image: Tensor) -> None:
        """For long work that has no iterations."""
        if self.callback is not None and self.callback(Progress(0, 1, image)):
            raise Cancelled

    def working_sigma(self, scale: float) -> float | None:
        """The given σ, for data that were divided by `scale`."""
        if self.sigma is None:
            return None
        return min(max(float(self.sigma) / scale, _LEAST_GIVEN_SIGMA), _MOST_GIVEN_SIGMA)

    def build_prior(self, default: str | Prior = "cnn", spacing: tuple[float, ...] = (1, 1)) -> Prior:
        return as_prior(default if self.prior is None else self.prior, spacing)

    def coarse_network(self) -> CNN:
        """The network that was given, or else the bundled one for coarse noise."""
        if isinstance(self.prior, CNN):
            return self.prior
        return _bundled_coarse_network()


def as_prior(prior: Any, spacing: tuple[float, ...]) -> Prior:
    """A prior from its name, or from a denoising function."""
    if isinstance(prior, Prior):
        return prior
    if prior == "cnn":
        return _bundled_network()
    if prior == "tv":
        return TV(periodic=False, spacing=spacing)
    if prior == "wavelet":
        return Wavelet(decay=_WAVELET_DECAY)
    if prior == "soft":
        return SoftThreshold()
    return as_denoiser(prior)
