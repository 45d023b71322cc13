"""Solves with Σ ρ·TᴴT: a division where it is diagonal or circulant, preconditioned CG elsewhere."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from pnp._tensors import Scalar, batch_axes, dot, has_values, per_item, ratio

Map = Callable[[Tensor], Tensor]
Inverse = Callable[[Tensor, Tensor], Tensor]  # (right-hand side, guess) -> solution


class Structured(Protocol):
    """What a solve needs to know about an operator T. `Operator` documents each member."""

    shape: tuple[int, ...]
    circulant: bool

    def normal(self, x: Tensor) -> Tensor: ...
    def normal_diagonal(self, like: Tensor) -> Tensor | None: ...
    def normal_spectrum(self, like: Tensor) -> Tensor | None: ...


def fft(x: Tensor, ndim: int) -> Tensor:
    """The FFT over the last `ndim` axes; of a real tensor, only the half that is needed."""
    return (torch.fft.fftn if x.is_complex() else torch.fft.rfftn)(x, dim=tuple(range(-ndim, 0)))


def ifft(spectrum: Tensor, like: Tensor, ndim: int) -> Tensor:
    back = torch.fft.ifftn if like.is_complex() else torch.fft.irfftn
    return back(spectrum, s=like.shape[-ndim:], dim=tuple(range(-ndim, 0)))


def filtered(x: Tensor, response: Tensor, ndim: int) -> Tensor:
    """`x` under the circulant whose eigenvalues, laid out as `fft(x)`, are `response`."""
    if all(size == 1 for size in response.shape[-ndim:]):  # a multiple of I
        return x * response
    spectrum = fft(x, ndim)
    spectrum = spectrum * response if spectrum.requires_grad or response.requires_grad else spectrum.mul_(response)
    return ifft(spectrum, x, ndim)


def frequencies(shape: tuple[int, ...], like: Tensor) -> list[Tensor]:
    """Cycles per pixel along each axis, broadcasting to the layout of `fft(like)`."""
    axes = [torch.fft.fftfreq(n, dtype=like.real.dtype, device=like.device) for n in shape]
    if not like.is_complex():
        axes[-1] = axes[-1].narrow(0, 0, shape[-1] // 2 + 1)
    return list(torch.meshgrid(*axes, indexing="ij"))


def reciprocal(parts: list[tuple[Scalar, Tensor]], like: Tensor) -> Tensor:
    """1 / Σ ρ·eigenvalues, and 0 on the null space."""
    eigenvalues = sum((per_item(rho, like) * part for rho, part in parts), like.real.new_zeros(()))
    return ratio(torch.ones_like(eigenvalues), eigenvalues)


def normal_inverse(penalties: Sequence[tuple[Scalar, Structured]], like: Tensor, steps: int | None) -> Inverse:
    shape = penalties[0][1].shape
    diagonals = [(rho, part) for rho, T in penalties if (part := T.normal_diagonal(like)) is not None]
    if len(diagonals) == len(penalties):
        gain = reciprocal(diagonals, like)
        return lambda rhs, guess: rhs * gain
    spectra = [(rho, part) for rho, T in penalties if (part := T.normal_spectrum(like)) is not None]
    response = reciprocal(spectra, like) if len(spectra) == len(penalties) else like.real.new_ones(())
    if response.shape[-1:].numel() > 1:
        response = response.to(like.dtype.to_complex())  # once, and not in every product
    if all(T.circulant for _, T in penalties):
        return lambda rhs, guess: filtered(rhs, response, len(shape))

    def system(x: Tensor) -> Tensor:
        first, *others = (per_item(rho, x) * T.normal(x) for rho, T in penalties)
        return sum(others, first)

    batch = batch_axes(like, shape)
    return lambda rhs, guess: conjugate_gradients(
        system, rhs, guess, lambda r: filtered(r, response, len(shape)), batch, steps
    )


def conjugate_gradients(
    system: Map, rhs: Tensor, x: Tensor, precondition: Map, batch: int, steps: int | None
) -> Tensor:
    """A fixed number of `steps` never waits for the device; None runs to rounding error."""
    residual = rhs - system(x)
    floor = (4 * torch.finfo(rhs.dtype).eps) ** 2 * dot(rhs, rhs, batch)
    direction, previous = torch.zeros_like(x), torch.zeros_like(floor)
    for step in range(steps or 2000):
        # Past the floor a step would only amplify rounding error.
        unsolved = dot(residual, residual, batch) > floor * (1e-4 if steps else 1)
        if steps is None and step % 5 == 0 and not (has_values(x) and unsolved.any()):
            break
        smoothed = precondition(residual)
        energy = dot(residual, smoothed, batch) * unsolved
        direction = smoothed + per_item(ratio(energy, previous), x) * direction
        image = system(direction)
        length = per_item(ratio(energy, dot(direction, image, batch)), x)
        x, residual, previous = x + length * direction, residual - length * image, energy
    return x


def noise_like(like: Tensor, seed: int = 0) -> Tensor:
    """The same Gaussian noise on every device, leaving the global generator alone."""
    return torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(seed)).to(like.device)


def largest_eigenvalue(symmetric: Map, like: Tensor, steps: int, tol: float = 0.0) -> float:
    """Lanczos iteration, which needs far fewer products than the power method when eigenvalues cluster."""
    if not has_values(like):
        return 1.0
    with torch.no_grad():
        v = symmetric(noise_like(like) + 1)
        before, coupling, largest = torch.zeros_like(v), 0.0, 0.0
        tridiagonal = torch.zeros(steps + 1, steps + 1, dtype=torch.float64)
        v = ratio(v, torch.linalg.vector_norm(v))
        for k in range(steps):
            w = symmetric(v) - coupling * before
            tridiagonal[k, k] = diagonal = float(dot(v, w, 0))
            w = w - diagonal * v
            tridiagonal[k + 1, k] = coupling = float(torch.linalg.vector_norm(w))
            last, largest = largest, float(torch.linalg.eigvalsh(tridiagonal[: k + 1, : k + 1])[-1])
            if coupling <= 1e-5 * largest or (k > 3 and largest - last <= tol * largest):
                break
            before, v = v, w / coupling
    return largest
