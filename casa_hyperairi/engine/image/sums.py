"""Sums over an image whose last bits no thread count sets, as BLAS's would."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_LARGE = 2**18


def dot(first: NDArray[Any], second: NDArray[Any]) -> float:
    """Sum the products of two images, in double precision if single would not hold them."""
    if first.size >= _LARGE:
        with np.errstate(over="ignore", invalid="ignore"):
            total = float(np.einsum("ij,ij->i", first, second).sum(dtype=np.float64))
        if 1e-20 < abs(total) < np.inf:
            return total
    return float(np.einsum("ij,ij->", first, second, dtype=np.float64))


def norm(image: NDArray[Any]) -> float:
    """Return the L2 norm."""
    return float(np.sqrt(dot(image, image)))


def robust_rms(image: NDArray[Any], but_zeros: bool = False) -> float:
    """Return the rms that the median absolute deviation implies, from a few thousand pixels."""
    stride = max(1, int(np.sqrt(image.size) / 50))
    sample = image[::stride, ::stride] if image.ndim == 2 else image[:: stride**2]
    if but_zeros and sample.any():
        sample = sample[sample != 0]
    return 1.4826 * float(_median(abs(sample - _median(sample))))


def _median(values: NDArray[Any]) -> Any:
    """For a few thousand values a sort is several times quicker than NumPy's median."""
    ordered = np.sort(values, axis=None)
    if not len(ordered):
        return np.nan
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
