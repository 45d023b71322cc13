"""Keeps the Numba loops to the threads that the user gave torch."""

import torch


def share_threads() -> None:
    """Give the Numba loops as many threads as torch has. Call it before every threaded loop.

    Examples
    --------
    >>> before = torch.get_num_threads()
    >>> share_threads()
    >>> torch.get_num_threads() == before
    True
    """
    from pnp import native  # Numba is slow to import, and most commands never need it

    native.use_threads(torch.get_num_threads())
