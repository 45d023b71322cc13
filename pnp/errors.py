"""What the library raises and warns with."""


class InputError(ValueError):
    """A file, array or setting cannot be used; the message names the cause and the mend."""


class SolverError(RuntimeError):
    """A run went wrong (divergence, NaN from a prior, a wrong adjoint); the message names the cause."""


class InputWarning(UserWarning):
    """The input was used, but is probably not what was meant."""
