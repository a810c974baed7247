"""Giving the working space of a finished stage back to the system."""

import ctypes


def release_freed_memory() -> None:
    """Return the holes in glibc's heaps, which would otherwise stay resident for the whole run."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(0)
