"""Numba loops for the CPU: arrays in, arrays out. Each has a torch twin beside its caller."""

import numba

# No "nnan" or "ninf": a NaN must reach the solver's check.
_FAST = {"contract", "reassoc", "arcp", "nsz", "afn"}
threaded = numba.njit(parallel=True, cache=True, fastmath=_FAST, error_model="numpy")
serial = numba.njit(cache=True, fastmath=_FAST, error_model="numpy")


def use_threads(count: int) -> None:
    numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
