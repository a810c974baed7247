"""Skies as an array sees them: drawn on finer pixels, with sources between the image's."""

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.image.blur import FULL_REACH, blur
from casa_hyperairi.training.skies import (
    faint_cloud,
    log_uniform,
    lone_source,
    random_signs,
    random_sky,
)

BRIGHTEST_POINT = 40.0
"""Of those between pixels, over the dirty image's noise. Brighter ones become components."""
FAINT = 10.0
"""Skies of a lower peak are mostly diffuse emission near the noise."""


def random_scene(
    rng: Generator, size: int, peak: float, beam: float, rms: float, small: bool
) -> Cube:
    """Return a sky twice: as non-negative pixels hold it best, and as the data see it.

    The second is band-limited, so it rings, and convolving it with a PSF is exact. Units are the
    denoiser's noise, in which the dirty image's is `rms`. `beam` is a width in pixels. A `small`
    sky is one that a sparse array can image.
    """
    draw = lone_source if rng.random() < (0.9 if small else 0.1) else random_sky
    if rng.random() < 0.6:
        sigma = log_uniform(rng, 0.7, max(2.0, beam / 2))
        scene = binned(blur(draw(rng, 2 * size), sigma, mirror=True, reach=FULL_REACH))
    else:
        scene = np.stack([draw(rng, size)] * 2)
    scene *= (peak >= FAINT or rng.random() < 0.4) * peak / max(float(scene[0].max()), 1e-6)
    if not small and rng.random() < (0.7 if peak < FAINT else 0.25):
        scene += faint_cloud(rng, size) * (log_uniform(rng, 0.5, 4) * rms / (1.13 * beam**2))
    if rng.random() < (0.1 if small else 0.35):
        count = int(log_uniform(rng, 1, 14))
        fluxes = rms * np.exp(rng.uniform(np.log(2), np.log(BRIGHTEST_POINT), count))
        for flux, spot in zip(fluxes, rng.uniform(1, size - 2, (count, 2)), strict=True):
            scene += flux * point(size, *spot)
    return scene


def signed_scene(rng: Generator, scene: Cube) -> Cube:
    """Return a scene as polarised emission or absorption would have it."""
    size = scene.shape[-1]
    scene = scene * random_signs(rng, size)
    if rng.random() < 0.3:
        absorber = lone_source(rng, 2 * size)
        absorbed = binned(blur(absorber, rng.uniform(1, 3), mirror=True, reach=FULL_REACH))
        scene -= absorbed * (log_uniform(rng, 0.02, 2) * float(abs(scene[0]).max()) / 4)
    return scene


def binned(fine: Image) -> Cube:
    """Return a sky on pixels twice as large, in both of `random_scene`'s forms."""
    size = len(fine) // 2
    sums = fine.reshape(size, 2, size, 2).sum(axis=(1, 3))
    # Summing blurs by a variance of 1/16 pixel squared, which this takes out again.
    held = (sums - ndimage.laplace(sums) / 32).clip(0)
    seen = fft.idctn(fft.dctn(fine)[:size, :size])
    return np.stack([held, seen], dtype=np.float32)


def point(size: int, x: float, y: float) -> Cube:
    """Return a point of unit flux anywhere between pixels, in both of `random_scene`'s forms."""
    offsets = np.arange(size) - np.array([[x], [y]])
    held, seen = np.outer(*(1 - abs(offsets)).clip(0)), np.outer(*np.sinc(offsets))
    return np.stack([held, seen], dtype=np.float32)
