"""Giving memory back to the system, and sparing the garbage collector vain work."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
"""The numbers of two of mallopt's options."""


def release_freed_memory() -> None:
    """Return the holes in glibc's heaps, which would otherwise stay resident for the whole run."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(0)


@contextmanager
def memory_reused() -> Iterator[None]:
    """Have glibc keep what the body frees, for its next arrays of up to 32 MB.

    It would give them back each time, and faulting their pages in again takes three quarters of the
    time of reading a column. Afterwards it has the limits that it would have come to by itself.
    """
    tune = getattr(ctypes.CDLL(None), "mallopt", lambda *_: 0)
    tune(_MMAP_THRESHOLD, 2**25)
    tune(_TRIM_THRESHOLD, 2**28)
    try:
        yield
    finally:
        tune(_TRIM_THRESHOLD, 2**26)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Put off garbage collection while libraries load, which make many objects and no waste."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
