"""Gives freed memory back to the system.

Before version 2.38, glibc seldom reuses a freed block for an aligned one of the same size, which is all that torch asks
for. Over the tiles of a large image its heap then grows by a gigabyte or more.
"""

import ctypes
import sys


def trim() -> None:
    """It changes no setting of the allocator, and does nothing where that is not glibc's."""
    if sys.platform != "linux":
        return
    malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if malloc_trim is not None:
        malloc_trim(ctypes.c_size_t(0))
