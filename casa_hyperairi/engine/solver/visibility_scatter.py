"""How far the visibilities scatter about the model, which no image of the residual shows."""

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.solver.state import SolverState

_PLANES = 3
"""That are sampled. Those between them are taken to be alike."""
_COUNT = 20_000
"""Visibilities from each."""


def visibility_scatter(state: SolverState) -> Vector:
    """Return the image rms that the residual visibilities imply, over the thermal one.

    There is one figure for every plane of the band, and it is 1 without visibilities. Collective.
    """
    band, sources = state.band, state.data.sources
    if band.gather(plane.operator.sample is None for plane in band.planes).any():
        return np.ones(band.size)
    chosen = np.unique(np.linspace(0, band.size - 1, _PLANES).round().astype(int))

    def measure(k: int) -> float:
        draw = band.planes[k].operator.sample
        assert draw is not None
        pixels = sources.with_cores(k, state.iterates.model[k])
        return draw(pixels, _COUNT, sources.points(k)).white_rms() / band.planes[k].rms

    mine = [k for k in chosen - band.mine.start if 0 <= k < len(band.planes)]
    return np.asarray(np.interp(range(band.size), chosen, band.gather(band.map(measure, mine))))
