"""Numba loops for the CPU: arrays in, arrays out. Each has a torch twin beside its caller."""

import numba

# No "nnan" or "ninf": a NaN must reach the solver's check.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}
threaded = numba.njit(parallel=True, cache=True, fastmath=_FAST_MATH, error_model="numpy")
serial = numba.njit(cache=True, fastmath=_FAST_MATH, error_model="numpy")


def use_threads(count: int) -> None:
    """Set how many threads the loops use.

    Parameters
    ----------
    count : int
        More than Numba started with are not available, and are ignored.

    Examples
    --------
    >>> before = numba.get_num_threads()
    >>> use_threads(1)
    >>> numba.get_num_threads()
    1
    >>> use_threads(before)
    """
    numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
