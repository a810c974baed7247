"""The model at the finest resolution that the draws support, and its error there."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.restoration import restore_sky
from casa_hyperairi.engine.image.sky import Sky, SkyCube
from casa_hyperairi.engine.image.sums import norm
from casa_hyperairi.engine.terms.band import Band

_SHARES = (0.5, 0.6, 0.7, 0.85)
"""Of the beam's width, which are tried. Below a half the error is the prior's, and unknown."""
_TOLERATED = 0.1
"""The rms of the error over that of the image."""
_FEWEST_PIXELS = 2.0
"""Across the beam. A narrower one would show the ringing of bright points."""


def sharpness(band: Band, sky: SkyCube, errors: NDArray[np.float32]) -> float:
    """Return the least share of the beam's width at which errors are tolerable. Collective."""
    beams = [(term.beam, term.grid.cell) for term in band.terms if term.beam]
    widest = band.gather(_FEWEST_PIXELS * max(cell) / beam.minor for beam, cell in beams).max()

    def powers(k: int, share: float) -> tuple[float, float]:
        beam, cell, rms = narrowed(beams[k][0], share), beams[k][1], band.planes[k].rms
        image, error = smoothed(sky.plane(k), beam, cell), rms_error(errors[k], beam, cell)
        return (norm(image) / rms) ** 2, (norm(error) / rms) ** 2

    for share in sorted({max(share, float(widest)) for share in _SHARES}):
        rows = band.map(lambda k, share=share: powers(k, share), range(len(beams)))  # type: ignore[misc]
        signal, error = band.gather(np.ravel(rows)).reshape(-1, 2).sum(axis=0)
        if share < 1 and error < _TOLERATED**2 * signal:
            return share
    return 1.0


def narrowed(beam: Beam, share: float) -> Beam:
    return replace(beam, major=share * beam.major, minor=share * beam.minor)


def smoothed(sky: Sky, beam: Beam, cell: tuple[float, float]) -> Image:
    """Return a sky in Jy/beam."""
    return restore_sky(sky, np.zeros(sky.pixels.shape, np.float32), beam, beam, cell)


def rms_error(errors: Cube, beam: Beam, cell: tuple[float, float]) -> Image:
    """Return that of one plane's draws, in Jy/beam."""
    squares = sum(np.square(smoothed(Sky(error), beam, cell), dtype=float) for error in errors)
    return np.asarray(np.sqrt(squares / len(errors)), np.float32)


def with_floor(error: NDArray[np.floating], value: Any, noise: Any) -> NDArray[Any]:
    """Draws are empty where the model is, though a source as faint as `noise` may be there."""
    return np.asarray(np.maximum(error, noise - abs(value)))


def pooled(errors: Vector, noise: Vector, draws: int) -> Vector:
    """Return the errors of a continuum's planes, each steadied by those of its neighbours.

    None moves by more than twice the uncertainty that so few draws leave it.
    """
    squares = ndimage.uniform_filter1d(np.square(errors / noise), 3, mode="nearest")
    most = 1 + 2 / math.sqrt(2 * draws)
    return np.asarray(np.clip(noise * np.sqrt(squares.clip(0)), errors / most, errors * most))
