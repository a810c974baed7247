"""Ratios of noisy images, pooled over as wide an area as the noise demands."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image

Pixels: TypeAlias = NDArray[np.floating[Any]]

POOLING = 5.0
"""How much more an estimate is trusted at half the resolution."""


def steady_ratio(numerator: Pixels, denominator: Pixels, enough: float) -> Image:
    """Divide, leaning on ever wider surroundings where the denominator is below `enough`.

    Each pixel's say is capped, so a bright source does not set the ratio of faint ones nearby.
    """
    scale = denominator / (denominator * denominator + enough**2)
    return np.ascontiguousarray(_fill(numerator * scale, denominator * scale), np.float32)


def _fill(weighted: Pixels, trust: Pixels) -> Pixels:
    """Return `weighted` + (1 - `trust`) times the same estimate at half the resolution."""
    if max(trust.shape) <= 2:
        return np.full_like(trust, weighted.sum() / (trust.sum() + 1e-3))
    coarse_weighted, coarse_trust = _halve(weighted), _halve(trust)
    gain = POOLING / (1 + (POOLING - 1) * coarse_trust)
    coarse = _fill(coarse_weighted * gain, coarse_trust * gain)
    return np.asarray(weighted + (1 - trust) * _double(coarse, trust.shape))


def _halve(image: Pixels) -> Pixels:
    """Filter each axis by (1, 3, 3, 1) / 8 and keep every second pixel."""
    for _ in range(2):
        rows = np.concatenate([image[:1], image, *[image[-1:]] * (1 + len(image) % 2)])
        image = ((rows[:-3:2] + rows[3::2]) * 0.125 + (rows[1:-2:2] + rows[2:-1:2]) * 0.375).T
    return image


def _double(image: Pixels, shape: tuple[int, ...]) -> Pixels:
    """Interpolate linearly back to `shape`."""
    for length in shape:
        rows = np.concatenate([image[:1], image, image[-1:]])
        doubled = np.repeat(0.75 * image, 2, axis=0)
        doubled[0::2] += 0.25 * rows[:-2]
        doubled[1::2] += 0.25 * rows[2:]
        image = doubled[:length].T
    return image
