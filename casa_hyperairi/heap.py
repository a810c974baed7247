"""Giving memory back to the system, and sparing the garbage collector vain work."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager


def release_freed_memory() -> None:
    """Return the holes in glibc's heaps, which would otherwise stay resident for the whole run."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(0)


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
