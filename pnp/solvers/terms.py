"""The terms g(Hx) whose sum is a solver's objective: priors, and the data term."""

from torch import Tensor

from pnp._tensors import Scalar, total
from pnp.fidelity import Fidelity
from pnp.operators import Identity, Operator
from pnp.priors import Prior, SoftThreshold

_LARGEST_SANE_INPUT = 1e15  # past this the run has blown up, and a NaN is not the denoiser's fault


class Term:
    """g(Hx), where H is `transform`."""

    transform: Operator

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        """The z that minimises step·g(z) + ½‖z − v‖²."""
        raise NotImplementedError

    def value(self, z: Tensor) -> Tensor:
        """g(z), for each item of a batch."""
        raise NotImplementedError


class PriorTerm(Term):
    """weight·prior(x)."""

    def __init__(self, prior: Prior, weight: Scalar, shape: tuple[int, ...], batch: int) -> None:
        self.transform = prior.transform(shape)
        self.prior = prior
        self.weight = weight
        self.batch = batch
        self.is_norm = isinstance(prior, SoftThreshold)
        self.faults: Tensor | int = 0  # how often a sane input came back as NaN

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        z = self.prior.shrink(v, self.weight * step)
        if not self.prior.convex:  # counted on the device, and read only after a failure
            sane_input = v.abs().amax() < _LARGEST_SANE_INPUT
            broken_output = z.sum().isfinite().logical_not()
            self.faults = self.faults + sane_input * broken_output
        return z

    def value(self, z: Tensor) -> Tensor:
        return self.weight * total(self.prior.costs(z), self.batch)


class DataTerm(Term):
    """fidelity(S B x), split at Bx. The entries that the selection S drops are left free."""

    def __init__(self, fidelity: Fidelity, y: Tensor, selection: Operator, B: Operator, batch: int) -> None:
        self.transform = B
        self.selection = selection
        self.fidelity = fidelity
        self.y = y
        self.batch = batch

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        seen = self.selection(v)
        moved = self.fidelity.prox(seen, self.y, step, self.batch)
        if isinstance(self.selection, Identity):
            return moved
        return v + self.selection.adjoint(moved - seen)

    def value(self, z: Tensor) -> Tensor:
        return self.fidelity.value(self.selection(z), self.y, self.batch)
