"""The pages of the API reference, as directives that mkdocstrings fills from the docstrings."""

from collections.abc import Iterable
from types import ModuleType

import pnp

ERRORS = ("InputError", "SolverError", "InputWarning")
# These two modules hold more than docs/api.md makes public.
DATA_TERMS = ("Gaussian", "L1", "Poisson", "Ball")
FILES = ("read_image", "write_image", "Picture", "read_kernel", "read_mask", "read_angles", "read_kspace")


def pages() -> dict[str, str]:
    """Each page's Markdown, by its name."""
    tasks = [name for name in pnp.__all__ if name not in ERRORS]
    return {
        "tasks": _page("Tasks and errors", pnp, [*tasks, *ERRORS]),
        "operators": _page("Operators", pnp.operators, pnp.operators.__all__),
        "priors": _page("Priors", pnp.priors, pnp.priors.__all__),
        "solvers": _page("Solvers", pnp.solvers, pnp.solvers.__all__),
        "fidelity": _page("Data terms", pnp.fidelity, DATA_TERMS),
        "convex": _page("Convex methods", pnp.convex, pnp.convex.__all__),
        "files": _page("Files", pnp.io, FILES),
    }


def _page(title: str, module: ModuleType, names: Iterable[str]) -> str:
    paragraphs = [
        f"# {title}",
        f"Import these from `{module.__name__}`. [The public names](../docs/api.md) says what stays compatible.",
    ]
    for name in names:
        home = getattr(module, name).__module__  # some packages load their names lazily, which inspection misses
        paragraphs.append(f"::: {home}.{name}")
    return "\n\n".join(paragraphs) + "\n"
