"""A mosaic's model must not reach its rim to fit errors, but must if the sky does."""

from functools import partial

import numpy as np

from casa_hyperairi.engine.data.store import Store
from casa_hyperairi.engine.data.visibilities import Piece
from casa_hyperairi.engine.data.weighted import Collected
from casa_hyperairi.engine.data.weighting import Scheme
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.rounds import solve
from casa_hyperairi.engine.solver.safeguards import roster
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.channel import Imaging
from casa_hyperairi.engine.terms.mosaic.channel import MosaicChannel
from casa_hyperairi.engine.terms.mosaic.pointing import Pointing
from casa_hyperairi.engine.terms.mosaic.subfields import weigh_together

CELL, SIGMA, ROWS = 1e-5, 0.05, 2000
GRID = Grid((80, 80), (CELL, CELL))
X, Y = np.ogrid[-40:40, -40:40]
CLUMP = np.exp(-(X**2 + Y**2) / 18) / (18 * np.pi)


def pattern(frequency):
    radii = np.linspace(0, 80 * CELL, 500)
    return radii, np.exp2(-((radii / (19 * CELL)) ** 2))


def reconstruct(sky, shortest, **settings):
    """Return the solution, and its flux where the response is below 0.35."""
    rng, store, pointings = np.random.default_rng(0), Store(), []
    for east in (-8 * CELL, 8 * CELL):
        length, angle = rng.uniform(shortest, 0.2, ROWS) / CELL, rng.uniform(0, np.pi, ROWS)
        uvw = np.c_[length * np.cos(angle), length * np.sin(angle), np.zeros(ROWS)]
        pointing = Pointing(east, 0.0, pattern)
        data = pointing.beam(LIGHT_SPEED).predict(sky.astype(np.float32), GRID, uvw, 1e-4)
        data = (data + SIGMA * rng.normal(size=(ROWS, 2)) @ [1, 1j]).astype(np.complex64)[:, None]
        weight, collected = np.full(data.shape, SIGMA**-2, np.float32), Collected()
        arrays = store.put(uvw), np.array([LIGHT_SPEED]), store.put(data), store.put(weight)
        collected.add(Piece(*arrays, ROWS, 1), data, weight, 1.0)
        collected.set_noise(1.0)
        pointings.append((pointing, collected))
    subfields = weigh_together(pointings, GRID, Scheme(), store)
    plane = MosaicChannel(0, subfields, Imaging(GRID), 0.2).plane
    band = Band([plane], GRID.shape)
    solution = solve(band, build_prior(band, PriorSettings()), SolverSettings(**settings))
    return solution, solution.whole()[0][plane.operator.response < 0.35].sum()


def test_stripes_of_errors_are_not_fitted_on_a_pedestal(caplog):
    stripes = 7e-4 * (np.cos(0.45 * Y + 0.1 * X) + np.cos(0.3 * X - 0.4 * Y + 1))
    given = {"signed": False, "niter": 70}
    _, unguarded = reconstruct(CLUMP + stripes, 0.04, without={"rim"}, **given)
    solution, guarded = reconstruct(CLUMP + stripes, 0.04, **given)
    assert "rim" in solution.acted
    assert guarded < 0.2 * unguarded
    assert "spread to the edge" in caplog.text


def test_bright_emission_at_the_rim_is_kept(caplog):
    caplog.set_level("INFO", "casa_hyperairi")
    sky = 0.01 * np.exp(-(((np.hypot(X / 1.2, Y) - 26) / 3) ** 2))
    solution, flux = reconstruct(sky, 0.0)
    assert "reaches the mosaic's rim" in caplog.text
    assert "rim" not in solution.acted
    assert solution.history[-1].noise_factor == 1
    assert flux > 1


def test_a_pedestal_is_stopped_once_it_has_doubled_the_flux(monkeypatch):
    sky = 0.3 * CLUMP + 7e-4 * (np.cos(0.45 * Y + 0.1 * X) + np.cos(0.3 * X - 0.4 * Y + 1))
    stopped, at_the_rim = reconstruct(sky, 0.04, signed=False)
    monkeypatch.setattr(roster, "Rim", partial(roster.Rim, growth=np.inf))
    grown, more_at_the_rim = reconstruct(sky, 0.04, signed=False)
    assert stopped.history[-1].noise_factor > grown.history[-1].noise_factor
    assert at_the_rim < 0.9 * more_at_the_rim
