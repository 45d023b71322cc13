"""The unrolled network: five ADMM steps whose denoiser, penalties and σ were trained together."""

import math
from collections.abc import Callable
from functools import cache, partial

from torch import Tensor

from pnp.errors import InputError
from pnp.networks.fitting import with_tile_that_fits
from pnp.networks.hypernetwork import Conditions, band_gains
from pnp.operators import Blur, Downsample, Operator, VaryingBlur
from pnp.operators.counted import Counted
from pnp.operators.threads import one_thread_if_small
from pnp.operators.transfer_curves import SrgbCurve, TransferCurve
from pnp.operators.varying_blur import typical_kernel
from pnp.priors.unrolled import UnrolledDenoiser
from pnp.solvers.loop import Progress, iterate
from pnp.solvers.registry import solver
from pnp.solvers.result import Result
from pnp.solvers.unrolled_problem import Problem, State

_denoiser = cache(UnrolledDenoiser)


@solver(is_general=False, takes_bounds=False)
def unrolled(
    A: Operator,
    y: Tensor,
    sigma: float,
    *,
    coarse_noise: float = 0.0,
    kernel_error: float = 0.0,
    transfer: TransferCurve | None = None,
    lower: float | None = None,
    x0: Tensor | None = None,
    callback: Callable[[Progress], bool | None] | None = None,
) -> Result:
    """Undo a blur or a reduction with the bundled unrolled network, which is its own prior.

    A hypernetwork sets each step's penalty and σ from the errors that are given here, and from the kernel's power.

    Parameters
    ----------
    A : Operator
        A 2-D `Blur`, a `VaryingBlur` or a `Downsample`, perhaps behind a `Mask`.
    y : tensor
        The data of one image on about [0, 1], (H, W) or (C, H, W). Three channels are taken as colours.
    sigma : float
        The standard deviation of the white noise. The network was trained from 0.25/255 to 50/255.
    coarse_noise : float
        The root mean square of any correlated noise, such as JPEG's.
    kernel_error : float
        The sum of the squares of the kernel's errors.
    transfer : TransferCurve, optional
        From the values that a screen shows, which the denoiser sees, to the light of `y` and of the result.
    lower : float, optional
        The least value that the image may have, as a screen shows it.
    x0 : tensor, optional
        The first image. By default, ``A.first_guess(y)``.
    callback : callable, optional
        Called after each step, as for the other solvers.

    Returns
    -------
    $returns

    References
    ----------
    K. Zhang, L. Van Gool and R. Timofte, "Deep unfolding network for image super-resolution", CVPR, 2020.

    Examples
    --------
    >>> import torch
    >>> from pnp.operators import Blur
    >>> scene = torch.eye(2).kron(torch.ones(16, 16))
    >>> A = Blur(torch.ones(1, 5) / 5, scene.shape)
    >>> result = unrolled(A, A(scene), sigma=0.002)
    >>> result.iterations, bool((result.image - scene).abs().mean() < 0.01)
    (5, True)
    """
    if y.ndim not in (2, 3) or not y.is_floating_point():
        raise InputError(f"The unrolled network takes one real image, (H, W) or (C, H, W), not {tuple(y.shape)}.")
    if not (0 < sigma < math.inf and 0 <= coarse_noise < math.inf and 0 <= kernel_error < math.inf):
        raise InputError("The unrolled network needs a finite sigma above 0, and other errors of 0 or more.")
    transfer = transfer or TransferCurve()
    light = y.reshape(-1, *y.shape[-2:])
    errors = Conditions(sigma, coarse_noise, kernel_error, is_grey=len(light) != 3)
    conditions = _with_kernel_of(A, errors._replace(is_encoded=isinstance(transfer, SrgbCurve)))
    start = A.first_guess(light) if x0 is None else x0.reshape(-1, *A.shape)
    counted = Counted(A)
    problem = Problem(counted, light, transfer.to_values(start), transfer, conditions, lower)

    # The hidden state holds for one size of tile, so a GPU that runs out of memory begins again.
    result = with_tile_that_fits(partial(_run, problem, callback), start)
    result.calls = counted.calls + (result.iterations if problem.has_own_solve else 0)
    result.image = transfer.to_light(result.image).reshape(*y.shape[:-2], *A.shape)
    result.x = result.image
    return result


def _with_kernel_of(A: Operator, conditions: Conditions) -> Conditions:
    blur = A.factors()[1] if isinstance(A, Operator) else A
    if isinstance(blur, VaryingBlur):
        kernel = typical_kernel(blur.kernels.detach().cpu().double().numpy())
    elif isinstance(blur, Blur | Downsample) and len(blur.shape) == 2:
        kernel = blur.kernel.detach().cpu().double().numpy()
    else:
        raise InputError("The unrolled network was trained for a 2-D Blur or a Downsample; use another solver.")
    conditions = conditions._replace(kernel_power=float((kernel**2).sum()))
    if isinstance(blur, Downsample):
        return conditions._replace(factor=blur.factor)
    return conditions._replace(gains=band_gains(kernel))


def _run(problem: Problem, callback: Callable[[Progress], bool | None] | None, tile: int) -> Result:
    like = problem.first_guess
    denoiser = _denoiser(problem.conditions.is_grey, like.device, like.dtype)
    plan = denoiser.plan(problem.conditions)
    steps = iter(plan)

    def advance(state: State) -> State:
        step = next(steps)
        with one_thread_if_small(state.x):
            v = problem.data_step(state, step)
        answer, hidden = denoiser.at_step(problem.with_guides(v, state), step, state.hidden, tile)
        return problem.next_state(v, answer, step)._replace(hidden=hidden)

    result, _ = iterate(advance, problem.first_state(), max_iter=len(plan), tol=0, callback=callback)
    if result.stop_reason != "cancelled":
        result.stop_reason = "schedule"
        result.converged = True
    result.settings = {
        "weight": float(plan[-1].noise_penalty * plan[-1].sigma ** 2),
        "denoiser_sigmas": [float(plan[0].sigma), float(plan[-1].sigma)],
    }
    return result
