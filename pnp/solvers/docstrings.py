"""The parameters that solvers share, described once. A solver's docstring names one as `$name`."""

import inspect
from string import Template

_SHARED = {
    "problem": """
        A : Operator
            The forward model, or anything that `pnp.operators.as_operator` takes.
        y : tensor
            The data. The axis before those of ``A.out_shape`` is the channels, and any before that
            index a batch, whose items are solved together but independently.
        prior : Prior, callable or list of them
            g(x) = h(Tx), or a denoiser ``(x, sigma) -> x``. A list stands for the sum.
    """,
    "weight": """
        weight : float, tensor or list of them
            Multiplies the prior, so its units are the data term's over the prior's. For a denoiser,
            about half the noise variance is a good start. A tensor has one for each item of a
            batch, and a list one for each prior.
    """,
    "epsilon": """
        epsilon : float or tensor
            The largest ‖Ax − y‖ allowed, in the data's units: about σ·√n for n values with noise σ.
            A tensor has one for each item of a batch.
    """,
    "fidelity": """
        fidelity : Gaussian, L1, Poisson or Ball, optional
            The data term f, from `pnp.fidelity`. By default ½‖Ax − y‖².
    """,
    "rho": """
        rho : float, tensor or list of them, optional
            The penalty ρ, in the objective's units over those of z squared. A list has one for each
            z, with the data's first where it has one, and None leaves that one automatic. By default
            ρ adapts, and a denoiser runs at σ = 0.04.
    """,
    "relaxation": """
        relaxation : float, optional
            α, between 0 and 2. By default 1.8, or 1 with a denoiser.
    """,
    "sigmas": """
        sigmas : sequence of float, optional
            The denoiser's σ at each iteration, in the image's units, which sets ρ = weight/σ². It is
            also the default length of the run; a longer run keeps the last σ.
    """,
    "cg_steps": """
        cg_steps : int
            Steps of warm-started conjugate gradients in each solve that has no closed form.
    """,
    "prox_steps": """
        prox_steps : int
            Warm-started inner iterations in each prox of a prior with a transform, such as TV.
    """,
    "options": """
        x0 : tensor, optional
            The first image. By default, ``A.first_guess(y)``.
        max_iter : int, optional
            The most iterations. By default 500, or 50 with a denoiser.
        tol : float, optional
            The run ends when the relative change in an iteration is below this; by default 1e-5. It
            is tested at every fifth iteration, and 0 runs all of `max_iter`.
        objective : bool, optional
            Record the objective in `history` at every iteration, at the cost of a product with A.
            A denoiser or a constraint adds nothing to it.
        callback : callable, optional
            Called after each iteration with an object that has `iteration`, `max_iter` and `x`. It
            cancels the run by returning True.
    """,
    "returns": """
        Result
            The `image`, why the run ended (`stop_reason`), and its `history`.
    """,
}


def filled(docstring: str) -> str:
    """`docstring` with the shared descriptions written out."""
    descriptions = {name: inspect.cleandoc(text).rstrip() for name, text in _SHARED.items()}
    return Template(inspect.cleandoc(docstring)).substitute(descriptions)
