"""Smoothing with a round Gaussian. Elliptical beams are in `restoration`."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from casa_hyperairi.arrays import Image, Vector

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
REACH = 3.0
"""Standard deviations at which the kernel is cut. It is 1% of its peak there."""
FULL_REACH = 4.0
"""The same where faint wings beside bright emission matter. It is 0.03% of its peak there."""
_ROWS = 32
"""Of an image, which one matrix product blurs."""


def blur(
    images: NDArray[Any], sigma: float | NDArray[Any], *, mirror: bool = False, reach: float = REACH
) -> NDArray[Any]:
    """Convolve the last two axes with a Gaussian of sum 1 and a `sigma` in pixels, or one each.

    Beyond its edges an image is zero, or with `mirror` its own reflection.
    """
    x, y = np.broadcast_to(sigma, 2).tolist()
    return _separably(images, *(_Gaussian(width, reach, mirror) for width in (x, y)))


def quick_blur(image: Image, sigma: float) -> Image:
    """Return nearly `blur`, by three running means."""
    return _separably(image, *[_Means(round(sigma))] * 2)


@dataclass(frozen=True)
class _Gaussian:
    sigma: float
    reach: float
    mirror: bool

    @property
    def radius(self) -> int:
        return int(self.reach * self.sigma + 0.5)

    def __call__(self, rows: Vector) -> Vector:
        mode = "reflect" if self.mirror else "constant"
        return np.asarray(
            ndimage.gaussian_filter(rows, (0, self.sigma), mode=mode, radius=self.radius)
        )


@dataclass(frozen=True)
class _Means:
    half: int

    @property
    def radius(self) -> int:
        return 3 * self.half

    def __call__(self, rows: Vector) -> Vector:
        for _ in range(3):
            rows = ndimage.convolve1d(rows, np.ones(2 * self.half + 1), mode="constant")
        return rows / (2 * self.half + 1) ** 3


def _separably(images: NDArray[Any], *filters: _Gaussian | _Means) -> NDArray[Any]:
    """Filter finite images by matrix products, which are many times quicker than SciPy's loops."""
    for axis, rule in zip((-2, -1), filters, strict=True):
        side, filtered = images.shape[axis], np.empty(images.shape, images.dtype)
        source, target = images.swapaxes(axis, -2), filtered.swapaxes(axis, -2)
        for first in range(0, side, _ROWS):
            last = min(side, first + _ROWS)
            low, high = max(0, first - rule.radius), min(side, last + rule.radius)
            band = _band(rule, last - first, high - low, first - low, images.dtype)
            np.matmul(band, source[..., low:high, :], out=target[..., first:last, :])
        images = filtered
    return images


@lru_cache(256)
def _band(rule: _Gaussian | _Means, rows: int, side: int, first: int, dtype: np.dtype[Any]) -> Any:
    """Return some rows of the filter's matrix, which is symmetric, for an axis of this `side`."""
    return rule(np.eye(rows, side, first)).astype(dtype)


def blurred_noise(sigma: float) -> float:
    """Return the rms that `blur` leaves of white noise of rms 1, away from the edges."""
    rule = _Gaussian(sigma, REACH, mirror=False)
    return float(np.square(rule(np.eye(1, 2 * rule.radius + 1, rule.radius))).sum())


def blurred_variance(variances: NDArray[Any], sigma: float) -> NDArray[Any]:
    """Return the variance of a blurred image whose pixels have independent errors."""
    # The square of a Gaussian is one that is narrower by the root of 2.
    narrow = blur(variances, sigma / math.sqrt(2), reach=REACH * math.sqrt(2))
    return np.asarray(narrow * blurred_noise(sigma) ** 2)


def without_ringing(model: Image, widths: tuple[float, ...] = (1.0,), calm: float = 0.0) -> Image:
    """Smooth round bright points and cores, whose pixels swing through zero, by the first of
    `widths` that leaves no swing of a thousandth of their peak, or else by the last.

    What swings are left are smoothed further by `calm`, and the brighter pixels are not.
    """
    # In a smooth sky of either sign, the pixels at a change of sign are far below those beyond.
    highest = ndimage.maximum_filter(model, 3)
    curvature = ndimage.laplace(model)
    swings = (model < 0) & (highest > -model) & (curvature > highest / 2)
    if not swings.any():
        return model
    near = blur(ndimage.maximum_filter(swings, 7).astype(np.float32), 1.0, mirror=True)
    for width in widths:
        smooth = blur(model * near, width, reach=FULL_REACH)
        if smooth.min() > -1e-3 * smooth.max():
            break
    if calm and (depth := -smooth.min()) > 0:
        left = smooth.clip(-2 * depth, 2 * depth)
        smooth += blur(left, calm, reach=FULL_REACH) - left
    return np.asarray(model * (1 - near) + smooth)
