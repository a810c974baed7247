"""Random interferometers, reduced to weights on a Fourier grid twice the size of the field."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, ndimage

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.priors.learned.denoiser import sidelobe_power
from casa_hyperairi.training.skies import log_uniform

SPARSE_ANTENNAS = 7
"""Arrays of up to this many antennas are sparse: they can image only a small source."""


@dataclass(frozen=True)
class Coverage:
    """One plane's operator. Arrays are half-plane transforms, scaled so that L is 1."""

    transfer: Image
    noise_amplitude: Image
    """Filters white noise into the dirty image's, for a heuristic noise of 1."""
    gain_error: NDArray[np.complex64]
    """The change of `transfer` for antenna gain errors of unit rms."""
    norm: float
    """L before scaling, for a PSF that peaks at 1."""
    beam_pixels: float
    sidelobes: float
    sparse: bool


def random_coverages(rng: Generator, size: int, frequencies: list[float]) -> list[Coverage]:
    """Observe at relative `frequencies` with one random array, track, cell and weighting."""
    antennas = _antennas(rng)
    first, second = np.triu_indices(len(antennas), 1)
    hours = log_uniform(rng, 0.05, 10) if rng.random() < 0.5 else rng.uniform(4, 10)
    angles = np.linspace(-0.5, 0.5, 2 + int(15 * hours)) * hours * np.pi / 12 + rng.normal(0, 0.3)
    latitude, declination = 0.6, rng.uniform(0.05, 1.4)
    east, north = (antennas[first] - antennas[second]).T[:, :, None]
    meridian, polar = -north * np.sin(latitude), north * np.cos(latitude)
    u = meridian * np.sin(angles) + east * np.cos(angles)
    v = (east * np.sin(angles) - meridian * np.cos(angles)) * np.sin(declination)
    uv = (u + 1j * (v + polar * np.cos(declination))) * np.exp(2j * np.pi * rng.random())

    drift = np.linspace(-1, 1, len(angles)) ** np.arange(3)[:, None]
    gains = rng.normal(0, 0.6, (len(antennas), 3, 2)).view(complex)[..., 0] @ drift
    if rng.random() < 0.5:
        gains = 1j * rng.standard_normal(gains.shape)
    errors = gains[first] + gains[second].conj()
    sparse = len(antennas) <= SPARSE_ANTENNAS
    unequal = rng.random() < (0.4 if sparse else 0.05)
    sensitivity = np.exp(rng.normal(0, rng.uniform(0.5, 2) * unequal, len(antennas)))
    weights = np.broadcast_to((sensitivity[first] * sensitivity[second])[:, None], uv.shape)

    usual = rng.random() < (0.2 if sparse else 0.6)
    oversampling = log_uniform(rng, 1.3, 2.4) if usual else log_uniform(rng, 1 + sparse, 6.5)
    uv *= size / oversampling / abs(uv).max() / max(frequencies)
    hole = min(rng.uniform(1, 6), np.quantile(abs(uv), 0.2)) if rng.random() < 0.35 else 0
    keep = abs(uv) >= hole
    # A plane often holds a band of channels, and coupled planes act as one that does.
    width = rng.uniform(0, 0.5) if len(frequencies) == 1 and rng.random() < 0.6 else 0
    stretch = np.linspace(1 - width, 1, 1 + int(14 * width))[:, None]
    robust = rng.choice([rng.uniform(-1, 0), 0, rng.uniform(0, 1), 3], p=[0.08, 0.45, 0.15, 0.32])
    robust = 3 if sparse and rng.random() < 0.5 else robust
    errors, weights = (np.tile(values[keep], len(stretch)) for values in (errors, weights))
    # On a large field, long baselines leave most uv cells empty. Imitate that with a taper.
    knee = abs(uv).max() * log_uniform(rng, 0.08, 0.6) if rng.random() < 0.7 else np.inf
    knee = np.inf if sparse else knee
    radius = np.hypot(fft.fftfreq(2 * size)[:, None], fft.rfftfreq(2 * size)) * 2 * size
    filling = (1 / (1 + (radius / knee) ** rng.uniform(1.2, 2.5))).astype(np.float32)
    tracks = ((uv[keep] * f * stretch).ravel() for f in frequencies)
    return [_grid(track, weights, errors, filling, robust, sparse) for track in tracks]


def _antennas(rng: Generator) -> NDArray[np.float64]:
    """Return positions on three arms, in a cloud, or in a core with outriggers.

    Few antennas on a small field leave the gaps that many leave on a large one.
    """
    count = (
        rng.integers(4, SPARSE_ANTENNAS + 1)
        if rng.random() < 0.1
        else int(log_uniform(rng, SPARSE_ANTENNAS + 1, 32))
    )
    kind = rng.integers(3)
    angle = rng.uniform(0, 2 * np.pi, count)
    if kind == 0:
        angle = np.arange(count) * 2 * np.pi / 3 + rng.normal(0, 0.04, count)
        radius = (1.0 + np.arange(count) // 3) ** rng.uniform(1.2, 2)
    elif kind == 1:
        radius = rng.rayleigh(size=count)
    else:
        radius = np.exp(rng.uniform(0, rng.uniform(1.5, 4), count))
    if rng.random() < 0.4:
        radius[rng.random(count) < 0.35] /= rng.uniform(4, 12)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1)


def _grid(
    uv: NDArray[np.complex128],
    weights: NDArray[np.float64],
    errors: NDArray[np.complex128],
    filling: Image,
    robust: float,
    sparse: bool,
) -> Coverage:
    side, size = len(filling), len(filling) // 2
    uv, errors = np.concatenate([uv, -uv]), np.concatenate([errors, errors.conj()])
    weights = np.tile(weights / weights.mean(), 2)
    errors = errors * weights
    cell = np.rint(uv.real).astype(int) % side * side + np.rint(uv.imag).astype(int) % side

    def gridded(values: NDArray[np.float64]) -> Image:
        total = np.bincount(cell, values, side * side).reshape(side, side)
        return total[:, : size + 1].astype(np.float32)

    count = gridded(weights)
    briggs = 1 / (1 + count * (5 * 10.0 ** -float(robust)) ** 2 * count.sum() / (count**2).sum())
    transfer, variance = count * briggs * filling, count * briggs**2 * filling
    norm, psf = _top_eigenvalue(transfer, size), fft.irfft2(transfer)
    lobes, _ = ndimage.label(fft.fftshift(psf) > psf[0, 0] / 2)
    lobe = lobes == lobes[size, size]
    error = (gridded(errors.real) + 1j * gridded(errors.imag)) * briggs * filling
    return Coverage(
        transfer=transfer / norm,
        noise_amplitude=np.sqrt(variance / _top_eigenvalue(variance, size)),
        gain_error=(error / norm).astype(np.complex64),
        norm=norm / float(psf[0, 0]),
        beam_pixels=float(np.sqrt(lobe.sum() * 4 / np.pi)),
        sidelobes=sidelobe_power(fft.fftshift(psf), (size, size)),
        sparse=sparse,
    )


def _top_eigenvalue(transfer: Image, size: int) -> float:
    padded = (2 * size, 2 * size)
    image = fft.irfft2((transfer / transfer.max()) ** 2)
    image = np.roll(image, (size // 2, size // 2), (0, 1))[:size, :size]
    for _ in range(12):
        image = image / np.linalg.norm(image)
        image = fft.irfft2(fft.rfft2(image, padded) * transfer)[:size, :size]
    return 1.03 * float(np.linalg.norm(image))
