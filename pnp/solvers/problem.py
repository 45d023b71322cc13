"""A solver's arguments, checked and turned into terms: fidelity(Ax) + Σ weight·prior(x)."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypedDict

import torch
from torch import Tensor

from pnp._tensors import Scalar, as_tensor, batch_axes, has_values
from pnp.errors import InputError
from pnp.fidelity import Fidelity, Gaussian
from pnp.operators import Identity, Operator, as_operator
from pnp.operators.counted import Counted
from pnp.operators.foreign import check_adjoint
from pnp.priors.base import Denoiser, Prior
from pnp.priors.norms import dual_prox
from pnp.solvers.loop import Progress, Result, State, iterate
from pnp.solvers.terms import DataTerm, PriorTerm

Priors = Callable[[Tensor, Any], Tensor] | Sequence[Callable[[Tensor, Any], Tensor]]
Weights = Scalar | Sequence[Scalar]


class Options(TypedDict, total=False):
    """The keywords that every solver takes."""

    x0: Tensor | None  # the first image; by default the operator's own guess
    max_iter: int | None  # by default 500, or 50 with a denoiser
    tol: float  # on the relative change in an iteration; by default 1e-5
    callback: Callable[[Progress], bool | None] | None
    objective: bool  # record the objective at every iteration, at the cost of a product with A


class Problem:
    def __init__(
        self, A: Any, y: Tensor, prior: Priors, weight: Weights, options: Options, fidelity: Fidelity | None = None
    ) -> None:
        if unknown := options.keys() - Options.__optional_keys__:
            raise TypeError(f"This solver has no keyword {sorted(unknown)[0]!r}.")
        self.y, self.options, self.fidelity = as_tensor(y), options, fidelity or Gaussian()
        if has_values(self.y) and not self.y.sum().isfinite():
            raise InputError("The data hold NaN or infinity; replace those values, or mask them out.")
        self.counted = Counted(as_operator(A, self.y))
        self.counted.A.check_data(self.y)
        x0 = options.get("x0")
        self.x0 = self.counted.first_guess(self.y) if x0 is None else self.counted.A.check_image(x0)
        if self.y.is_complex() and x0 is not None and not x0.is_complex():
            self.x0 = x0.to(self.counted.adjoint(self.y).dtype)
        check_adjoint(self.counted.A, self.x0, self.y)
        self.batch = batch_axes(self.x0, self.counted.shape)

        priors, weights = self._paired(prior, weight)
        self.A: Operator = self.counted
        self.synthesis: Operator = Identity(self.A.shape)
        if any(each.synthesis_form(self.A.shape) for each in priors):
            if len(priors) > 1:
                raise InputError("A synthesis prior cannot be combined with others; use its analysis form.")
            self.synthesis, priors[0] = priors[0].synthesis_form(self.A.shape)  # type: ignore[misc]
            self.A, self.x0 = self.A @ self.synthesis, self.synthesis.adjoint(self.x0)
        self.priors = [PriorTerm(*pair, self.A.shape, self.batch) for pair in zip(priors, weights, strict=True)]
        self.convex = all(each.convex for each in priors)
        self.max_iter = (500 if self.convex else 50) if (given := options.get("max_iter")) is None else given

    def _paired(self, prior: Priors, weight: Weights) -> tuple[list[Prior], list[Scalar]]:
        given = list(prior) if isinstance(prior, list | tuple) else [prior]
        weights: list[Any] = list(weight) if isinstance(weight, list | tuple) else [weight] * len(given)
        if not given or not all(map(callable, given)) or len(weights) != len(given):
            raise InputError(
                "Give a prior such as TV(), a callable (x, sigma), or a list of them and of their weights."
            )
        if not all(isinstance(each, Tensor) or 0 <= each < float("inf") for each in weights):
            raise InputError(f"A weight must be finite and 0 or more, not {weight}.")
        return [p if isinstance(p, Prior) else Denoiser(p, len(self.counted.shape)) for p in given], weights  # type: ignore[arg-type]

    @cached_property
    def back(self) -> Tensor:
        """Aᴴy."""
        return self.A.adjoint(self.y)

    @cached_property
    def level(self) -> Tensor:
        """The mean of |x0|."""
        return self.x0.detach().abs().flatten(self.batch).mean(-1)

    def gradient(self, x: Tensor) -> Tensor:
        """Of ½‖Ax − y‖²."""
        return self.A.adjoint(self.A(x) - self.y)

    def data_term(self, factored: bool) -> DataTerm:
        selection, rest = self.A.factors() if factored else (Identity(self.A.out_shape), self.A)
        return DataTerm(self.fidelity, self.y, selection, rest, self.batch)

    def prior_value(self, x: Tensor) -> Tensor:
        return torch.stack([term.value(term.transform(x)) for term in self.priors]).sum(0)

    def objective(self, x: Tensor) -> Tensor:
        """A denoiser or a constraint adds nothing to it."""
        return self.fidelity.value(self.A(x), self.y, self.batch) + self.prior_value(x)

    def proximal(self, steps: int) -> Callable[[Tensor, Scalar], Tensor]:
        """(v, step) -> the prox of each prior in turn; for ‖Tx‖, by `steps` warm-started dual iterations."""
        duals = {term: torch.zeros_like(term.transform(self.x0)) for term in self.priors}

        def prox(v: Tensor, step: Scalar) -> Tensor:
            for term in self.priors:
                if isinstance(term.transform, Identity):
                    v = term.prox(v, step)
                else:
                    v, duals[term] = dual_prox(term.prior, term.transform, v, term.weight * step, duals[term], steps)
            return v

        return prox

    def run(self, step: Callable[[State], State], state: State, **hooks: Any) -> tuple[Result, State]:
        result, state = iterate(
            step,
            state,
            max_iter=self.max_iter,
            tol=self.options.get("tol", 1e-5),
            batch=self.batch,
            objective=self.objective if self.options.get("objective") else None,
            callback=self.options.get("callback"),
            diagnose=self._diagnose,
            **hooks,
        )
        result.image, result.calls = self.synthesis(result.x), self.counted.calls
        return result, state

    def _diagnose(self) -> str | None:
        return "the denoiser returned NaN or infinity" if any(term.faults for term in self.priors) else None
