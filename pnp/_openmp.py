"""What must be settled about OpenMP, on which torch's threads run, as soon as `pnp` is imported."""

import os

_IMPORTED_IN = os.getpid()


def is_forked() -> bool:
    """Whether this process is a fork. GNU OpenMP would wait there for threads that only the parent has."""
    return os.getpid() != _IMPORTED_IN
