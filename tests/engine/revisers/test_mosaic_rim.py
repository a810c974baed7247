"""A mosaic's model must not reach its rim to fit errors, but must if the sky does."""

import numpy as np
import pytest
from toy_tracks import collected

from casa_hyperairi.engine.data.store import Store
from casa_hyperairi.engine.data.weighting import Scheme
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.rounds import solve
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.interferometer import Imaging
from casa_hyperairi.engine.terms.mosaic.channel import MosaicChannel
from casa_hyperairi.engine.terms.mosaic.pointing import Pointing
from casa_hyperairi.engine.terms.mosaic.subfields import weigh_together

CELL, SIGMA, ROWS, BASELINES = 1e-5, 0.05, 2000, 100
GRID = Grid((80, 80), (CELL, CELL))
X, Y = np.ogrid[-40:40, -40:40]
CLUMP = np.exp(-(X**2 + Y**2) / 18) / (18 * np.pi)


def pattern(frequency):
    radii = np.linspace(0, 80 * CELL, 500)
    return radii, np.exp2(-((radii / (19 * CELL)) ** 2))


def reconstruct(sky, shortest, phase_error=0.0, **settings):
    """Return the solution, and its flux where the response is below 0.35."""
    rng, store, pointings = np.random.default_rng(0), Store(), []
    for east in (-8 * CELL, 8 * CELL):
        length, angle = rng.uniform(shortest, 0.2, ROWS) / CELL, rng.uniform(0, np.pi, ROWS)
        uvw = np.c_[length * np.cos(angle), length * np.sin(angle), np.zeros(ROWS)]
        pointing = Pointing(east, 0.0, pattern)
        data = pointing.beam(LIGHT_SPEED).predict(sky.astype(np.float32), GRID, uvw, 1e-4)
        data = data * np.exp(1j * rng.normal(0, phase_error, BASELINES)).repeat(ROWS // BASELINES)
        data = (data + SIGMA * rng.normal(size=(ROWS, 2)) @ [1, 1j]).astype(np.complex64)[:, None]
        pointings.append(
            (pointing, collected(store, uvw, np.array([LIGHT_SPEED]), data, SIGMA, BASELINES))
        )
    subfields = weigh_together(pointings, GRID, Scheme(), store)
    plane = MosaicChannel(0, subfields, Imaging(GRID), 0.2).plane
    band = Band([plane], GRID.shape)
    solution = solve(band, build_prior(band, PriorSettings()), SolverSettings(**settings))
    return solution, solution.whole()[0][plane.operator.response < 0.35].sum()


def test_errors_of_calibration_are_not_fitted_on_a_pedestal():
    fooled, unguarded = reconstruct(3 * CLUMP, 0.04, 0.3, signed=False, without={"noise_floor"})
    solution, guarded = reconstruct(3 * CLUMP, 0.04, 0.3, signed=False)
    assert solution.validation.basis == "hidden"
    assert guarded < 0.2 * unguarded
    assert solution.whole().sum() == pytest.approx(3, rel=0.15)
    assert fooled.whole().sum() > 4


def test_bright_emission_at_the_rim_is_kept():
    sky = 0.01 * np.exp(-(((np.hypot(X / 1.2, Y) - 26) / 3) ** 2))
    solution, flux = reconstruct(sky, 0.0)
    assert solution.history[-1].noise_factor == 1
    assert flux > 1
