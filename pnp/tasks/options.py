"""The keywords that all tasks share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from os import PathLike
from typing import Any, TypedDict

from pnp import solvers
from pnp.errors import InputError
from pnp.priors import TV, Prior, Wavelet, load_denoiser
from pnp.priors.base import Denoiser
from pnp.solvers.loop import Progress

SOLVERS = tuple(sorted(solvers.SOLVERS))
_bundled = lru_cache(1)(load_denoiser)


def _number(value: Any) -> float:
    """NaN, which fails every comparison, for anything but one number."""
    try:
        return math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        return math.nan


def count(value: Any, what: str) -> int:
    if not (_number(value) >= 1 and _number(value).is_integer()):
        raise InputError(f"The {what} must be a whole number, 1 or more, not {value}.")
    return int(value)


class Options(TypedDict, total=False):
    prior: Any  # "cnn", "tv", "wavelet", a prior, or any callable (x, sigma) -> x
    checkpoint: str | PathLike | None  # a network to use in place of the bundled one
    solver: str | None  # a name in pnp.solvers
    sigma: float | None  # the noise level, in the data's own units
    strength: float  # multiplies the automatic weight
    iterations: int | None
    device: Any
    callback: Callable[[Progress], bool | None] | None


@dataclass
class Choices:
    """`Options`, checked, with a checkpoint loaded."""

    prior: Any = None
    checkpoint: str | PathLike | None = None
    solver: str | None = None
    sigma: float | None = None
    strength: float = 1.0
    iterations: int | None = None
    device: Any = None
    callback: Callable[[Progress], bool | None] | None = None

    def __post_init__(self) -> None:
        if not (self.prior in (None, "cnn", "tv", "wavelet") or callable(self.prior)):
            raise InputError(f"The prior must be 'cnn', 'tv', 'wavelet' or a callable (x, sigma), not {self.prior!r}.")
        if self.solver not in (None, *SOLVERS):
            raise InputError(f"The solver must be one of {', '.join(SOLVERS)} (or fbp, for CT), not {self.solver!r}.")
        if self.sigma is not None and not 0 <= _number(self.sigma) < math.inf:
            raise InputError(f"sigma must be one finite number, 0 or more, not {self.sigma}.")
        if not 0 < _number(self.strength) < math.inf:
            raise InputError(f"The strength must be finite and above 0, not {self.strength}.")
        if self.iterations is not None:
            self.iterations = count(self.iterations, "number of iterations")
        if self.checkpoint is not None:
            if self.prior not in (None, "cnn"):
                raise InputError("A checkpoint is itself the prior; give one or the other.")
            self.prior = load_denoiser(self.checkpoint)

    def noise(self, scale: float) -> float | None:
        """The given σ in working units, kept off zero so that weights stay usable."""
        return None if self.sigma is None else max(float(self.sigma) / scale, 1e-4)

    def build_prior(self, default: str, spacing: tuple[float, ...] = (1, 1)) -> tuple[str, Prior]:
        """The prior, and which rule for its weight applies: "cnn", "tv" or "wavelet"."""
        prior = default if self.prior is None else self.prior
        if isinstance(prior, str):
            makers = {
                "cnn": _bundled,
                "tv": lambda: TV(True, False, spacing),
                "wavelet": lambda: Wavelet(average=False),
            }
            prior = makers[prior]()  # type: ignore[operator]
        if isinstance(prior, Prior) and prior.convex:
            return "tv" if isinstance(prior, TV) else "wavelet", prior
        return "cnn", prior if isinstance(prior, Prior) else Denoiser(prior)
