"""The factor by which a finished model fits its data best.

A denoiser shrinks what it cannot tell from noise. That loses nothing of a bright sky, but a
quarter of the flux of one whose sources are all faint, although the data measure their sum well.
"""

from casa_hyperairi.arrays import Cube
from casa_hyperairi.engine.measurement.band import Band
from casa_hyperairi.engine.solver.data_term import dot

DOUBT = 0.2
"""How far from 1 the factor is expected to be. It keeps an almost empty model as it is."""


def fit_scale(band: Band, model: Cube, residual: Cube, joint: bool) -> None:
    """Scale `model` by least squares, and keep its exact `residual` exact. Collective.

    If `joint` there is one factor for the band, and otherwise one for each plane.
    """
    triples = list(zip(band.planes, model, residual, strict=True))
    left = band.gather(dot(x, r) for _, x, r in triples) / band.rms**2
    fitted = band.gather(dot(x, plane.dirty - r) for plane, x, r in triples) / band.rms**2
    if joint:
        left[:], fitted[:] = left.sum(), fitted.sum()
    gains = (left / (fitted.clip(0) + DOUBT**-2)).clip(-2 * DOUBT, 2 * DOUBT)
    for (plane, x, r), gain in zip(triples, gains[band.mine].tolist(), strict=True):
        x *= 1 + gain
        r -= gain * (plane.dirty - r)
