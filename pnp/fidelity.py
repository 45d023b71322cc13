"""Data terms f(v), which compare the prediction v = Ax with the data y. Each gives its value and its prox."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pnp._tensors import Scalar, dot, norm, per_item, ratio, total

__all__ = ["L1", "Ball", "Gaussian", "Poisson"]


class Fidelity:
    """What `salsa`, `pdhg` and `ncs` ask of a data term."""

    def value(self, v: Tensor, y: Tensor, batch: int) -> Tensor:
        """The data term f(v).

        Parameters
        ----------
        v, y : tensor
            The prediction and the data, of one shape and in the same units.
        batch : int
            How many leading axes index independent items.

        Returns
        -------
        tensor
            One number for each item.

        Examples
        --------
        >>> L1().value(torch.tensor([[1.0, -2.0], [0.0, 5.0]]), torch.zeros(2, 2), batch=1)
        tensor([3., 5.])
        """
        raise NotImplementedError

    def prox(self, v: Tensor, y: Tensor, step: Scalar, batch: int) -> Tensor:
        """The z that minimises step·f(z) + ½‖z − v‖².

        Parameters
        ----------
        v, y : tensor
            The prediction and the data, of one shape and in the same units.
        step : float or tensor
            0 or more, in the data's units squared over those of f. A tensor has one for each item.
        batch : int
            How many leading axes index independent items.

        Returns
        -------
        tensor
            `v`, moved towards the data.

        Examples
        --------
        >>> Gaussian().prox(torch.tensor([4.0]), torch.tensor([2.0]), step=1.0, batch=0)
        tensor([3.])
        """
        raise NotImplementedError


class Gaussian(Fidelity):
    """½‖v − y‖², for white Gaussian noise. It is every solver's default.

    References
    ----------
    N. Parikh and S. Boyd, "Proximal algorithms", Foundations and Trends in Optimization, 2014.

    Examples
    --------
    >>> Gaussian().value(torch.tensor([3.0, 4.0]), torch.zeros(2), batch=0)
    tensor(12.5000)
    """

    def value(self, v: Tensor, y: Tensor, batch: int) -> Tensor:
        misfit = v - y
        return dot(misfit, misfit, batch) / 2

    def prox(self, v: Tensor, y: Tensor, step: Scalar, batch: int) -> Tensor:
        return y + (v - y) / per_item(1 + step, v)


@dataclass
class Ball(Fidelity):
    """The constraint ‖v − y‖ ≤ epsilon. Its value is reported as 0.

    Parameters
    ----------
    epsilon : float or tensor
        The radius, in the data's units: about σ·√n for n values with noise σ. A tensor has one
        for each item of a batch.

    References
    ----------
    M. Afonso, J. Bioucas-Dias and M. Figueiredo, "An augmented Lagrangian approach to the
    constrained optimization formulation of imaging inverse problems", IEEE TIP, 2011.

    Examples
    --------
    >>> Ball(5.0).prox(torch.tensor([6.0, 8.0]), torch.zeros(2), step=1.0, batch=0)
    tensor([3., 4.])
    """

    epsilon: Scalar

    def value(self, v: Tensor, y: Tensor, batch: int) -> Tensor:
        return v.real.new_zeros(v.shape[:batch])

    def prox(self, v: Tensor, y: Tensor, step: Scalar, batch: int) -> Tensor:
        misfit = v - y
        distance = norm(misfit, batch)
        kept_share = ratio(distance.clamp_max(self.epsilon), distance)
        return y + misfit * per_item(kept_share, v)


class L1(Fidelity):
    """‖v − y‖₁, which ignores outliers.

    References
    ----------
    M. Nikolova, "A variational approach to remove outliers and impulse noise", Journal of
    Mathematical Imaging and Vision, 2004.

    Examples
    --------
    >>> L1().prox(torch.tensor([0.5, 9.0]), torch.zeros(2), step=1.0, batch=0)
    tensor([0., 8.])
    """

    def value(self, v: Tensor, y: Tensor, batch: int) -> Tensor:
        return total((v - y).abs(), batch)

    def prox(self, v: Tensor, y: Tensor, step: Scalar, batch: int) -> Tensor:
        misfit = v - y
        remaining = (misfit.abs() - per_item(step, v)).clamp_min(0)
        return y + misfit.sgn() * remaining


class Poisson(Fidelity):
    """Σ v − y + y·log(y/v): the negative log-likelihood of the counts y, up to a constant.

    The data must be real and 0 or more. If one photon is worth `gain` in their units, the value
    is `gain` times that for whole counts.

    References
    ----------
    M. Figueiredo and J. Bioucas-Dias, "Restoration of Poissonian images using alternating
    direction optimization", IEEE TIP, 2010.

    Examples
    --------
    >>> Poisson().prox(torch.tensor([2.0]), torch.tensor([6.0]), step=1.0, batch=0)
    tensor([3.])
    """

    def value(self, v: Tensor, y: Tensor, batch: int) -> Tensor:
        v = v.clamp_min(torch.finfo(v.dtype).tiny)
        return total(v - y + torch.xlogy(y, y) - torch.xlogy(y, v), batch)

    def prox(self, v: Tensor, y: Tensor, step: Scalar, batch: int) -> Tensor:
        # The positive root of z² − (v − step)·z − step·y. The root that is larger in size has a
        # formula that does not cancel, and the product of the two roots gives the other.
        step = per_item(step, v)
        midpoint = (v - step) / 2
        product = step * y
        tiny = torch.finfo(v.dtype).tiny
        larger = midpoint.abs() + (midpoint**2 + product + tiny).sqrt()
        return torch.where(midpoint > 0, larger, product / larger)
