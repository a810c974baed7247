"""The few numbers by which a denoiser knows the array and its weights."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.plane import Plane

Array = TypeVar("Array", bound=Any)

NEAR = 32
"""Sidelobes count out to this many pixels from the PSF's peak."""


class Sampling(NamedTuple):
    """The defaults are those of a well-filled array."""

    beam_pixels: float = 4.0
    norm: float = 60.0
    """L. Its root is about the noise of the dirty image, in units of the denoiser's."""
    sidelobes: float = 12.0
    """See `sidelobe_power`."""


def encode_context(
    log: Callable[[Array], Any], headroom: Array, beam_pixels: Array, norm: Array, sidelobes: Array
) -> list[Any]:
    """Return what a network is told besides its images, from NumPy's or torch's arrays.

    `headroom` is the level it denoises at over the final level, 1 when annealing has ended.
    The others are the fields of `Sampling`. Each is held to the range met in training.
    """
    return [
        1 / headroom,
        log(headroom.clip(max=1e3)) / 4,
        log(beam_pixels.clip(1.5, 16.0) / 4),
        log(norm.clip(10.0, 1500.0) / 100) / 2,
        log((sidelobes / beam_pixels**2).clip(0.5, 10.0)),
    ]


def sidelobe_power(psf: Image, peak: tuple[int, int]) -> float:
    """Return the sum of the squares of a PSF of peak 1 near its peak, in pixels.

    For a Gaussian that is half of the beam's area, and for a sparse array many times as much.
    """
    x, y = (slice(max(0, at - NEAR), at + NEAR) for at in peak)
    return float(np.square(psf[x, y] / psf[peak], dtype=np.float64).sum())


def band_sampling(band: Band, tied: bool) -> list[Sampling]:
    """Describe each plane of the band. Tied planes all act as the finest. Collective."""
    norms = band.gather(plane.operator.norm for plane in band.planes)
    powers = band.gather(band.map(_sidelobes, band.planes))
    rows = [Sampling(*row) for row in np.transpose([band.beam_pixels, norms, powers]).tolist()]
    return [min(rows)] * band.size if tied else rows


def _sidelobes(plane: Plane) -> float:
    """Measure the response to the observed pixel that is nearest to the image's centre."""
    if (convolve := plane.operator.convolution) and convolve.rough:
        return sidelobe_power(convolve.psf(NEAR), (NEAR, NEAR))
    point, observed = np.zeros_like(plane.dirty), plane.operator.observed
    x, y = np.array(point.shape) // 2
    if observed is not None and observed.any() and not observed[x, y]:
        spots = np.argwhere(observed)
        x, y = spots[np.square(spots - (x, y)).sum(axis=1).argmin()]
    point[x, y] = 1
    response = plane.operator.apply(point)
    return sidelobe_power(response, (x, y)) if response[x, y] > 0 else Sampling().sidelobes
