"""What the data detect of Q, U or V: where it lies, and the part that follows Stokes I.

That part is Stokes I times a smooth fraction. The fraction is fitted from coarse scales to fine,
and each scale adds only what its data detect. So it is zero where there is no polarisation.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.image.blur import (
    FWHM_PER_SIGMA,
    blur,
    blurred_noise,
    blurred_variance,
)
from casa_hyperairi.engine.terms.band import Band

Parts: TypeAlias = NDArray[np.float32]
"""(planes, parts, nx, ny), where the parts are Q and U, or one Stokes parameter."""

SEARCH_SCALES = (0.5, 1.5, 4.0)
"""The widths over which emission is sought, in beams."""
SEARCH_THRESHOLD = 4.5
"""The signal-to-noise ratio of a detection. Noise in Q and U exceeds it in 1 of 25,000 beams."""

FRACTION_SCALES = (8.0, 4.0, 2.0, 1.0, 0.5)
"""The widths over which the fraction is fitted, in beams."""
DETECTION = 3.0
"""The signal-to-noise ratio from which a polarised fraction is kept."""
REFINEMENT = 1.5
"""The same for a change to a fraction that is already well detected, and so likely to have
detail."""
STRONG = 10.0
"""The signal-to-noise ratio at which the threshold is halfway between the two."""
WEIGHT_CAP = 100.0
"""A pixel's weight saturates at this squared signal-to-noise ratio, so that a bright source does
not set the fraction of faint ones nearby."""
_TINY = 1e-12
"""The least divisor."""


def detected(band: Band, cube: Parts, noise: Vector, shared_noise: Vector | None) -> Cube:
    """Return for my planes 1 around emission, and 0 where there is only noise. Collective.

    With `shared_noise`, what the mean of the band detects counts in every plane.
    """
    found = band.zeros()
    if shared_noise is not None:
        weights, mean = shared_noise**-2 / (shared_noise**-2).sum(), np.zeros(cube.shape[1:])
        for plane, weight in zip(cube, weights[band.mine], strict=True):
            mean += plane * float(weight)
        depth = band.comm.sum(mean).astype(np.float32) / math.hypot(*weights * shared_noise)
        found[:] = _around_emission(depth, float(np.median(band.beam_pixels)))

    def fill(k: int) -> None:
        own = _around_emission(cube[k] / float(noise[band.mine][k]), band.planes[k].beam_pixels)
        np.maximum(found[k], own, out=found[k])

    band.map(fill, range(len(cube)))
    return found


def _around_emission(depth: Cube, beam_pixels: float) -> Image:
    """`depth` has a noise of 1 in each part."""
    found = np.zeros(depth.shape[1:], np.float32)
    for beams in SEARCH_SCALES:
        sigma = beams * beam_pixels / FWHM_PER_SIGMA
        needed = np.float32(SEARCH_THRESHOLD * blurred_noise(sigma)) ** 2
        np.maximum(found, shrinkage(np.square(blur(depth, sigma)).sum(axis=0), needed), out=found)
    return np.asarray(ndimage.maximum_filter(found, 1 + 2 * math.ceil(beam_pixels / 2)))


def shrinkage(energy: NDArray[Any], needed: NDArray[Any] | np.float32) -> NDArray[Any]:
    """Return 0 up to `needed`, and soon after it nearly 1, so that detections are unbiased."""
    above = (energy > needed) & (needed > 0)
    return np.asarray(1 - np.divide(needed, energy, out=np.ones_like(energy), where=above) ** 2)


class IntensityGuide:
    """`intensity` is the model of Stokes I in my planes.

    With `offsets`, one for each plane of the band, all planes share a fraction that is a straight
    line in them. Without, each plane has its own.
    """

    def __init__(self, band: Band, intensity: Cube, offsets: Vector | None) -> None:
        self._band, self._intensity, self._offsets = band, intensity, offsets

    def __call__(self, cube: Parts, noise: Vector) -> Parts:
        """Return what I explains of `cube`. `noise` spans the band, in Jy/pixel. Collective."""
        band, explained = self._band, np.empty_like(cube)
        if self._offsets is not None:
            return self._for_band(cube, noise, self._offsets)

        def fill(k: int) -> None:
            level, intensity = float(noise[band.mine][k]), self._intensity[k]
            depth = intensity / level
            beam = band.planes[k].beam_pixels
            explained[k] = intensity * fraction(depth * (cube[k] / level), depth**2, beam)

        band.map(fill, range(len(cube)))
        return explained

    def _for_band(self, cube: Parts, noise: Vector, offsets: Vector) -> Parts:
        band, parts = self._band, cube.shape[1]
        sums = np.zeros((3 + 2 * parts, *band.shape))
        mine = zip(cube, self._intensity, noise[band.mine], offsets[band.mine], strict=True)
        for plane, intensity, level, offset in mine:
            depth, t = intensity / float(level), float(offset)
            power, match = depth**2, depth * (plane / float(level))
            # Single-precision terms give the same sum however planes are dealt to ranks.
            sums += np.array([power, power * t, power * t**2, *match, *(match * t)])
        power, first, second, *matches = band.comm.sum(sums).astype(np.float32)
        match, tilted = np.reshape(matches, (2, parts, *band.shape))
        # About each pixel's own mean offset, the level and the slope are independent.
        centre = np.divide(first, power, out=np.zeros_like(power), where=power > 0)
        beam, leverage = float(band.beam_pixels.min()), (second - first * centre).clip(0)
        level = fraction(match, power, beam)
        slope = fraction(tilted - centre * match, leverage, beam)
        explained = np.empty_like(cube)
        for k, offset in enumerate(offsets[band.mine]):
            explained[k] = self._intensity[k] * (level + slope * (float(offset) - centre))
        return explained


def fraction(match: Cube, power: Image, beam_pixels: float) -> Cube:
    """Return a smooth `match / power` for each part. `match` has a variance of `power`."""
    taper = 1 / (1 + power / WEIGHT_CAP)
    found = np.zeros_like(match)
    for beams in FRACTION_SCALES:
        sigma = beams * beam_pixels / FWHM_PER_SIGMA
        left, weight = (
            blur(taper * (match - found * power), sigma),
            blur(taper * power, sigma),
        )
        variance = blurred_variance(taper**2 * power, sigma)
        depth = np.square(found * weight).sum(axis=0) / np.maximum(variance, _TINY)
        threshold = REFINEMENT + (DETECTION - REFINEMENT) / (1 + depth / STRONG**2)
        kept = shrinkage(np.square(left).sum(axis=0), threshold**2 * variance)
        found += left * np.divide(kept, weight, out=np.zeros_like(kept), where=weight > _TINY)
        found /= np.maximum(1, np.sqrt(np.square(found).sum(axis=0)))
    found *= _confirmed(found, match, power)
    return found


def _confirmed(found: Cube, match: Cube, power: Image) -> Image:
    """Return the share of the fraction that is kept in each separate source, by its own data."""
    sources = ndimage.label(power > 1)[0]
    signal, variance = (
        np.bincount(sources.ravel(), (found * other).sum(axis=0).ravel())
        for other in (match, found * power)
    )
    shares = shrinkage(signal.clip(0) ** 2, DETECTION**2 * variance)
    return np.asarray(shares[sources], np.float32)
