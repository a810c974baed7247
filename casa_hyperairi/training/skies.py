"""Procedural training skies. No observed image is used.

A scene is a sky as an array sees it: drawn on finer pixels, with sources between the image's. The
numbers in the draws are the ranges and odds of the training set, which docs/denoiser.md describes.
"""

from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.image.blur import FULL_REACH, blur

BRIGHTEST_POINT = 40.0
"""Of those between pixels, over the dirty image's noise. Brighter ones become components."""
FAINT = 10.0
"""Skies of a lower peak are mostly diffuse emission near the noise."""


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_sky(rng: Generator, size: int) -> Image:
    """Return a mixture of extended, filamentary and compact emission with peak 1, or empty sky."""
    if rng.random() < 0.03:
        return np.zeros((size, size), np.float32)
    sky = np.zeros((size, size), np.float32)
    for _ in range(rng.choice([0, 1, 2, 3, 5], p=[0.12, 0.35, 0.25, 0.18, 0.1])):
        sky += log_uniform(rng, 0.01, 1) * _unit_peak(_extended(rng, size))
    extended = bool(sky.any())
    if not extended or rng.random() < 0.6:
        sky = _unit_peak(sky) + log_uniform(rng, 0.05, 20) * _compact(rng, size)
    if rng.random() < 0.6:
        sky = blur(sky, log_uniform(rng, 0.4, 1.6), mirror=True, reach=FULL_REACH)
    sky = _unit_peak(sky)
    if extended and rng.random() < 0.5:
        sky = _unit_peak(np.expm1(rng.uniform(0.5, 5) * sky))
    if extended and rng.random() < 0.35:
        edge = np.quantile(sky[sky > 1e-4], rng.uniform(0.05, 0.6))
        sky = np.where(sky >= edge, sky - edge * rng.choice([0, 0, 0.5, 0.99]), 0)
    if rng.random() < 0.25:
        sky = _unit_peak(sky) + log_uniform(rng, 0.01, 5) * _compact(rng, size)
    return _unit_peak(np.where(sky > 1e-7, sky, 0).astype(np.float32))


def lone_source(rng: Generator, size: int) -> Image:
    """Return one small source of a few parts in an empty field, with peak 1."""
    sky = np.zeros((size, size), np.float32)
    side = 2 * int(size * rng.uniform(0.15, 0.4))
    axis = np.linspace(-1, 1, side, dtype=np.float32)
    window = (1 - axis[:, None] ** 2 - axis**2).clip(0) ** 2
    x, y = rng.integers(0, size - side, (2, 2)).mean(axis=0).astype(int)
    sky[x : x + side, y : y + side] = window * random_sky(rng, side)
    return _unit_peak(sky)


def faint_cloud(rng: Generator, size: int) -> Image:
    """Return broad emission whose typical brightness is 1."""
    cloud = _extended(rng, size, size / 4) ** rng.uniform(0.5, 1)
    cloud = blur(cloud, 0.8, mirror=True, reach=FULL_REACH)
    cloud = (cloud - rng.uniform(0, 0.8) * cloud.mean()).clip(0)
    return np.asarray(cloud * cloud.sum() / max(float(np.square(cloud).sum()), 1e-30), np.float32)


def random_signs(rng: Generator, size: int) -> Image:
    """Return the factor, from -1 to 1, that makes a sky into Stokes Q, U or V, or a line's."""
    if rng.random() < 0.25:
        return np.ones((size, size), np.float32)
    field = random_field(rng, size, rng.uniform(4, 7), log_uniform(rng, 25, 200))
    angle = rng.uniform(0, 2 * np.pi) + log_uniform(rng, 0.3, 2.5) * field
    return np.asarray(np.cos(angle), np.float32)


def random_spectrum(rng: Generator, sky: Image) -> tuple[Image, Image]:
    """Return maps of spectral index, from falling to rising, and of curvature."""
    size = len(sky)
    brightness = np.log10(blur(sky, rng.uniform(1, 4), mirror=True, reach=FULL_REACH) + 1e-4) / 4
    alpha = rng.uniform(-2.5, 3.5) + rng.uniform(-1, 2) * (brightness + 0.5)
    alpha += rng.uniform(0, 0.5) * random_field(rng, size, 4.0)
    beta = rng.uniform(0, 0.25) * random_field(rng, size, 4.0)
    return alpha.clip(-5, 5).astype(np.float32), beta


def random_field(rng: Generator, size: int, slope: float, largest: float = 60.0) -> Image:
    """Return a Gaussian field of unit variance whose power falls as k**-slope below `largest`."""
    spectrum = fft.rfft2(rng.standard_normal((size, size), np.float32))
    field = fft.irfft2(spectrum * (_wavenumbers_squared(size) + largest**-2) ** (-slope / 4))
    return np.asarray((field - field.mean()) / field.std(), np.float32)


@cache
def _wavenumbers_squared(size: int) -> Image:
    return np.asarray(fft.fftfreq(size)[:, None] ** 2 + fft.rfftfreq(size) ** 2, np.float32)


def _unit_peak(image: Image) -> Image:
    return np.asarray(image / max(float(image.max()), 1e-30), np.float32)


def _warped_axes(rng: Generator, size: int) -> tuple[Image, Image]:
    """Return turned and distorted coordinates about a random centre, in pixels."""
    x, y = np.indices((size, size), np.float32) - size * rng.uniform(0.2, 0.8, (2, 1, 1))
    reach = rng.uniform(0, 6)
    x = x + reach * random_field(rng, size, rng.uniform(3.5, 6))
    y = y + reach * random_field(rng, size, rng.uniform(3.5, 6))
    angle = rng.uniform(0, np.pi)
    return x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)


def _extended(rng: Generator, size: int, shortest: float = 4.0) -> Image:
    """Return a lobe, shell, halo, jet or field-filling cloud, times a texture."""
    x, y = _warped_axes(rng, size)
    length = log_uniform(rng, shortest, 0.7 * size)
    radius = np.hypot(x / length, y / (length * rng.uniform(0.3, 1)))
    kind = rng.choice(["lobe", "shell", "halo", "jet", "cloud"], p=[0.25, 0.1, 0.3, 0.12, 0.23])
    if kind == "lobe":
        outline = (1 - radius**2).clip(0) ** rng.uniform(0.3, 2)
    elif kind == "shell":
        outline = np.exp(-0.5 * ((radius - 1) / rng.uniform(0.05, 0.4)) ** 2)
    elif kind == "halo":
        outline = np.exp(-((2 * radius) ** rng.uniform(0.6, 2.2)))
    elif kind == "jet":
        width = log_uniform(rng, 0.5, 2.5) + rng.uniform(0, 0.15) * abs(x)
        fading = np.exp(-abs(x) / np.where(x > 0, length, length * rng.uniform(0.05, 1)))
        outline = np.exp(-0.5 * (y / width) ** 2) * fading / width
    else:
        outline = np.ones((size, size))
    return np.asarray(outline * _texture(rng, size, x, y), np.float32)


def _texture(rng: Generator, size: int, x: Image, y: Image) -> Image:
    """Return log-normal turbulence, at times sheared along (x, y) or laced with filaments."""
    field = random_field(rng, size, rng.uniform(2.6, 4.6), log_uniform(rng, 12, 120))
    if rng.random() < 0.4:
        sheared = [x / rng.uniform(1, 4), y]
        field = ndimage.map_coordinates(field, sheared, order=1, mode="grid-wrap")
    texture = np.exp(log_uniform(rng, 0.15, 1.6) * field)
    if rng.random() < 0.35:
        ridges = random_field(rng, size, rng.uniform(4, 6), log_uniform(rng, 20, 100))
        strength = log_uniform(rng, 0.3, 3) * np.exp(random_field(rng, size, 4.0, 40))
        texture *= 1 + strength / (1 + (ridges / rng.uniform(0.08, 0.3)) ** 2)
    return np.asarray(texture, np.float32)


def _compact(rng: Generator, size: int) -> Image:
    """Return points and small Gaussians, anywhere between pixels, with peak 1."""
    sky = np.zeros((size, size), np.float32)
    x, y = np.indices((size, size), np.float32)
    faintest = log_uniform(rng, 1e-3, 0.3)
    for _ in range(int(log_uniform(rng, 1, 25))):
        x0, y0 = rng.uniform(0, size - 1, 2)
        peak = log_uniform(rng, faintest, 1)
        if rng.random() < 0.3:
            sky[round(x0), round(y0)] += peak
            continue
        major = log_uniform(rng, 0.4, 3)
        minor, angle = max(0.4, major * rng.uniform(0.4, 1)), rng.uniform(0, np.pi)
        near = np.s_[max(0, int(x0) - 14) : int(x0) + 15, max(0, int(y0) - 14) : int(y0) + 15]
        dx, dy = x[near] - x0, y[near] - y0
        along, across = (
            dx * np.cos(angle) + dy * np.sin(angle),
            dy * np.cos(angle) - dx * np.sin(angle),
        )
        sky[near] += peak * np.exp(-0.5 * ((along / major) ** 2 + (across / minor) ** 2)) / major
    return _unit_peak(sky)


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
