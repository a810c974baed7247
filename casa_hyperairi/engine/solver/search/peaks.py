"""Finding the bright, compact peaks of a reconstruction under way."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Cube, Image, Mask, Vector
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur
from casa_hyperairi.engine.image.sums import robust_rms
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.terms.atlas import Atlas

_MOST = 1000
"""Peaks in one search, which bounds its cost. Fainter ones wait for the next."""
_RING = np.exp(2j * np.pi * np.arange(8) / 8)


@dataclass(frozen=True)
class Snapshot:
    """The latest model's residual, for my planes."""

    residual: Cube
    rms: Vector
    """The residual's robust rms, or the thermal one if that is higher."""

    @classmethod
    def of(cls, state: SolverState) -> "Snapshot":
        band, model, residual = state.band, state.iterates.model, state.band.zeros()

        def fill(k: int) -> float:
            residual[k] = state.data.residual(k, model[k])
            plane = band.planes[k]
            return max(plane.rms, robust_rms(plane.operator.whitened(residual[k])))

        return cls(residual, np.array(band.map(fill, range(len(model)))))


def compact_peaks(state: SolverState, images: Cube, now: Snapshot, faintest: float) -> Vector:
    """Return the positions (n, 2) of peaks above `faintest` times the rms, brightest first.

    They are those of `images` at the beam plus the residual, and stand well clear of their
    surroundings. Planes add in quadrature, so a line, or a sign that swings, is found as well.
    """
    band = state.band
    regions = state.regions if images is state.iterates.model else None

    def power(k: int) -> Image:
        sigma = band.planes[k].beam_pixels / FWHM_PER_SIGMA
        restored = now.residual[k].copy()
        if images[k].any():
            atlas = regions.planes[k] if regions else Atlas.of_all(band.shape)
            smooth = blur(atlas.pack(images[k]), sigma)
            restored += atlas.unpack(smooth * (2 * math.pi * sigma**2))
        state.constraint.project(k, restored)
        return np.asarray(np.square(restored / np.float32(now.rms[k])))

    radius = 1.2 * float(np.median(band.beam_pixels))
    return _peaks(band.total(power), faintest**2 + band.size, radius)


def apart(peaks: Vector, known: Vector, least: float) -> Mask:
    """Tell which peaks are not within `least` pixels of a known point or an earlier peak."""
    distances = np.linalg.norm(peaks[:, None] - np.vstack([known, peaks]), axis=2)
    return np.asarray(~np.tril(distances < least, len(known) - 1).any(axis=1))


def _peaks(power: Image, least: float, radius: float) -> Vector:
    x, y = np.nonzero(power[1:-1, 1:-1] > least)
    x, y = x + 1, y + 1
    for dx, dy in np.ndindex(3, 3):
        highest = power[x, y] >= power[x + dx - 1, y + dy - 1]
        x, y = x[highest], y[highest]
    ring = [x[:, None] + radius * _RING.real, y[:, None] + radius * _RING.imag]
    around = np.median(ndimage.map_coordinates(power, ring, order=1, mode="nearest"), axis=1)
    clear = np.flatnonzero(around < power[x, y] / 4)
    chosen = clear[np.argsort(-power[x, y][clear], kind="stable")[:_MOST]]
    x, y = x[chosen], y[chosen]

    def vertex(dx: int, dy: int) -> Vector:
        low, middle, high = (np.log(power[x + n * dx, y + n * dy] + 1.0) for n in (-1, 0, 1))
        return np.asarray((high - low) / (2 * np.maximum(2 * middle - low - high, 1e-6)), float)

    return np.stack([x + vertex(1, 0), y + vertex(0, 1)], axis=1)
