"""Where Q and U, or V, stand above the noise."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur, blurred_noise
from casa_hyperairi.engine.terms.band import Band

Parts: TypeAlias = NDArray[np.float32]
"""(planes, parts, nx, ny), where the parts are Q and U, or one Stokes parameter."""

SCALES = (0.5, 1.5, 4.0)
"""The widths over which emission is sought, in beams."""
THRESHOLD = 4.5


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
    for beams in SCALES:
        sigma = beams * beam_pixels / FWHM_PER_SIGMA
        needed = np.float32(THRESHOLD * blurred_noise(sigma)) ** 2
        np.maximum(found, shrinkage(np.square(blur(depth, sigma)).sum(axis=0), needed), out=found)
    return np.asarray(ndimage.maximum_filter(found, 1 + 2 * math.ceil(beam_pixels / 2)))


def shrinkage(energy: NDArray[Any], needed: NDArray[Any] | np.float32) -> NDArray[Any]:
    """Return 0 up to `needed`, and soon after it nearly 1, so that detections are unbiased."""
    above = (energy > needed) & (needed > 0)
    return np.asarray(1 - np.divide(needed, energy, out=np.ones_like(energy), where=above) ** 2)
