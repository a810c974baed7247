"""The one factor by which a finished model fits its data best.

A denoiser shrinks what it cannot tell from noise. That loses nothing of a bright sky, but a
quarter of the flux of one whose sources are all faint, although the data measure their sum well.
"""

import numpy as np

from casa_hyperairi.arrays import Cube
from casa_hyperairi.parallel.band import Band
from casa_hyperairi.solver.data_term import dot

DOUBT = 0.2
"""How far from 1 the factor is expected to be. It keeps an almost empty model as it is."""


def fit_scale(band: Band, model: Cube, residual: Cube) -> None:
    """Scale `model` by least squares, and keep its exact `residual` exact. Collective."""
    triples = list(zip(band.planes, model, residual, strict=True))
    left = band.gather(dot(x, r) for _, x, r in triples) / band.rms**2
    fitted = band.gather(dot(x, plane.dirty - r) for plane, x, r in triples) / band.rms**2
    gain = np.float32(left.sum() / (max(0.0, fitted.sum()) + DOUBT**-2))
    gain = np.clip(gain, -2 * DOUBT, 2 * DOUBT)
    for plane, x, r in triples:
        x *= 1 + gain
        r -= gain * (plane.dirty - r)
