"""Sums and the robust rms of an image. Unlike BLAS, they give the same bits on any threads."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_LEAST_SINGLE = 1e-20
"""A smaller sum may have lost terms to underflow in single precision."""
_RMS_PER_MAD = 1.4826
"""For Gaussian noise."""
_SAMPLE_SIDE = 50
"""A sample of 50 x 50 pixels gives the robust rms to about 2%."""


def dot(first: NDArray[Any], second: NDArray[Any]) -> float:
    """Sum the products of two images, in double precision if single would not hold them."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(np.einsum("ij,ij->i", first, second).sum(dtype=np.float64))
    if _LEAST_SINGLE < abs(total) < np.inf:
        return total
    return float(np.einsum("ij,ij->", first, second, dtype=np.float64))


def norm(image: NDArray[Any]) -> float:
    """Return the L2 norm."""
    return float(np.sqrt(dot(image, image)))


def robust_rms(image: NDArray[Any], but_zeros: bool = False, every_pixel: bool = False) -> float:
    """Return the rms that the median absolute deviation implies.

    It is taken from a few thousand evenly spaced pixels, unless `every_pixel` is asked for.
    """
    stride = 1 if every_pixel else max(1, int(np.sqrt(image.size) / _SAMPLE_SIDE))
    sample = image[::stride, ::stride] if image.ndim == 2 else image[:: stride**2]
    if but_zeros and sample.any():
        sample = sample[sample != 0]
    return _RMS_PER_MAD * float(_median(abs(sample - _median(sample))))


def _median(values: NDArray[Any]) -> Any:
    """For a few thousand values a sort is several times quicker than NumPy's median."""
    ordered = np.sort(values, axis=None)
    if not len(ordered):
        return np.nan
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def chance(trials: float) -> float:
    """Return the height in sigma that the highest of so many independent values is likely to have.

    Fewer than 1000 count as that many, since the estimate is then too low to rely on.
    """
    return float(np.sqrt(2 * np.log(max(trials, 1000))))
