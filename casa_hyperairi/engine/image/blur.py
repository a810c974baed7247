"""Smoothing with a round Gaussian. Elliptical beams are in `restoration`."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from casa_hyperairi.arrays import Image

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
REACH = 3.0
"""Standard deviations at which the kernel is cut. It is 1% of its peak there."""
FULL_REACH = 4.0
"""The same where faint wings beside bright emission matter. It is 0.03% of its peak there."""
_ROWS = 64
"""Of an image, which one matrix product blurs."""


def blur(
    images: NDArray[Any], sigma: float | NDArray[Any], *, mirror: bool = False, reach: float = REACH
) -> NDArray[Any]:
    """Convolve the last two axes with a Gaussian of sum 1 and a `sigma` in pixels, or one each.

    Beyond its edges an image is zero, or with `mirror` its own reflection.
    """
    mode = "reflect" if mirror else "constant"
    return np.asarray(
        ndimage.gaussian_filter(images, sigma, mode=mode, truncate=reach, axes=(-2, -1))
    )


def quick_blur(image: Image, sigma: float) -> Image:
    """Return nearly `blur` by three running means, at a cost that is the same for any width."""
    width = 2 * round(sigma) + 1
    for _ in range(2):
        image = np.array(image.T, order="C")  # Rows are filtered far faster than columns.
        for _ in range(3):
            ndimage.uniform_filter1d(image, width, output=image, mode="constant")
    return image


def wide_blur(images: NDArray[Any], sigma: float, reach: float = REACH) -> NDArray[Any]:
    """Return `blur` of finite images by matrix products, many times sooner for a wide kernel."""
    kernel = _kernel(sigma, reach).astype(images.dtype)
    radius, band = len(kernel) // 2, np.zeros((_ROWS, _ROWS + len(kernel) - 1), images.dtype)
    band[np.arange(_ROWS)[:, None], np.arange(_ROWS)[:, None] + np.arange(len(kernel))] = kernel
    for _ in range(2):
        side, blurred = images.shape[-2], np.empty_like(images, order="C")
        for first in range(0, side, _ROWS):
            low, high = max(0, first - radius), min(side, first + _ROWS + radius)
            part = band[: side - first, low - first + radius : high - first + radius]
            blurred[..., first : first + _ROWS, :] = part @ images[..., low:high, :]
        images = blurred.swapaxes(-1, -2)
    return np.ascontiguousarray(images)


def _kernel(sigma: float, reach: float) -> NDArray[np.float64]:
    radius = int(reach * sigma + 0.5)
    kernel = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return np.asarray(kernel / kernel.sum())


def blurred_noise(sigma: float) -> float:
    """Return the rms that `blur` leaves of white noise of rms 1, away from the edges."""
    return float(np.square(_kernel(sigma, REACH)).sum())


def blurred_variance(variances: NDArray[Any], sigma: float) -> NDArray[Any]:
    """Return the variance of a blurred image whose pixels have independent errors."""
    # The square of a Gaussian is one that is narrower by the root of 2.
    narrow = wide_blur(variances, sigma / math.sqrt(2), REACH * math.sqrt(2))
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
