"""Compiling the few loops that NumPy is too slow for. Importing this loads numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(function: Kernel) -> Kernel:
    """Compile at the first call, to run without the GIL. The code is kept on disk if it can be."""
    return _compiled(function, {"contract"})


def compiled_sums(function: Kernel) -> Kernel:
    """The same for loops that add up, which are vectorised only if the order may change."""
    return _compiled(function, {"contract", "reassoc", "nsz"})


def _compiled(function: Kernel, liberties: set[str]) -> Kernel:
    options: dict[str, Any] = {"nogil": True, "fastmath": liberties, "error_model": "numpy"}
    try:
        return cast(Kernel, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return cast(Kernel, numba.njit(**options)(function))
