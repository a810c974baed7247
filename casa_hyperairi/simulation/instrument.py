"""What a simulated array measures: exact visibilities, gain errors, and its image noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.simulator import Track
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED, Operator
from casa_hyperairi.engine.terms.convolution import PsfConvolution
from casa_hyperairi.engine.terms.norm import top_eigenvalue
from casa_hyperairi.simulation.sky import TrueSky, log_ratios

_GAIN_SECONDS = 1200
"""Antenna gains are drawn anew this often, as between scans of a calibrator."""


def visibilities(
    sky: TrueSky, uvw: Vector, frequencies: Vector, grid: Grid, dynamic_range: float
) -> NDArray[np.complex128]:
    """Return the sky's visibilities (rows, planes), with w, exact far below the noise."""
    # Pad so that the phase centre is the middle fine pixel of the image's central pixel.
    extra = (sky.oversample - 1) * (1 - grid.shape[0] % 2)
    side, cell = len(sky.intensity) + extra, grid.cell[0] / sky.oversample
    fine = Grid((side, side), (cell, cell))
    operator = Operator(fine, accuracy=float(np.clip(1e-3 / dynamic_range, 1e-10, 1e-6)))
    result = np.empty((len(uvw), len(frequencies)), complex)
    for index, (log, frequency) in enumerate(
        zip(log_ratios(frequencies), frequencies, strict=True)
    ):
        plane, waves = np.pad(sky.fine_plane(log), (0, extra)), uvw * frequency / LIGHT_SPEED
        if np.count_nonzero(plane) * len(uvw) < 10 * plane.size:
            result[:, index] = direct_sum(np.argwhere(plane), plane[plane != 0], waves, fine)
        else:
            # One thread, so that a seed gives the same bits on every machine.
            result[:, index] = operator.predict(plane, uvw, np.array([frequency]))[:, 0]
        result[:, index] += direct_sum(sky.points.places, sky.points.fluxes(log), waves, grid)
    return result


def direct_sum(
    places: NDArray[Any], fluxes: NDArray[Any], uvw: Vector, grid: Grid
) -> NDArray[np.complex128]:
    """Return the visibilities at `uvw` in wavelengths of points at `places` (n, 2) in pixels."""
    total = np.zeros(len(uvw), complex)
    for (x, y), flux in zip(places, fluxes, strict=True):
        east = (grid.reference_pixel[0] - x) * grid.cell[0]
        north = (y - grid.reference_pixel[1]) * grid.cell[1]
        direction = np.array([east, north, np.sqrt(1 - east**2 - north**2) - 1])
        total += flux * np.exp(2j * np.pi * (uvw @ direction))
    return total


def natural_beam(uvw: Vector, frequency: float, grid: Grid) -> float:
    """Return the FWHM in pixels of a round Gaussian that curves as the natural PSF's peak does."""
    cycles = uvw[:, :2] * frequency / LIGHT_SPEED * grid.cell
    spread = np.linalg.det(cycles.T @ cycles / len(cycles)) ** 0.25
    return float(FWHM_PER_SIGMA / (2 * np.pi * spread))


def gains(track: Track, error: float, rng: np.random.Generator) -> NDArray[np.complex128]:
    """Return each row's factor, from antenna gains that are drawn anew every 20 minutes."""
    interval = (track.seconds // _GAIN_SECONDS).astype(int)
    draws = error * rng.standard_normal((2, interval.max() + 1, track.antennas.max() + 1))
    gain = np.exp(draws[0] + 1j * draws[1])
    return np.asarray(gain[interval, track.antennas[0]] * gain[interval, track.antennas[1]].conj())


def image_noise(uvw: Vector, frequency: float, grid: Grid) -> float:
    """Return the heuristic noise sqrt(L' / 2) / L with Briggs 0, for visibility noise of 1 Jy."""
    weights = _briggs(uvw * frequency / LIGHT_SPEED, grid)
    norm, noise_norm = (_norm(uvw, frequency, w, grid) for w in (weights, weights**2))
    return float(np.sqrt(noise_norm / 2) / norm)


def _briggs(uvw: Vector, grid: Grid) -> Vector:
    """Return the weights of robust=0 for equal data, counted in cells of the doubled grid."""
    size = grid.doubled().shape[0]
    cells = np.rint(uvw[:, :2] * grid.cell[0] * size).astype(np.int64)
    # A cell and its mirror image get one label.
    labels = np.abs(cells @ np.array([1, 2 * size]))
    _, cell_of, counts = np.unique(labels, return_inverse=True, return_counts=True)
    density = counts[cell_of].astype(float)
    return np.asarray(1 / (1 + 5**2 * density / density.mean()))


def _norm(uvw: Vector, frequency: float, weights: Vector, grid: Grid) -> float:
    operator = Operator(grid.doubled(), accuracy=1e-3, use_w=False)
    psf = operator.image(weights[:, None], uvw, np.array([frequency]))
    return top_eigenvalue(PsfConvolution(psf, grid.shape), psf, tolerance=0.02).estimate
