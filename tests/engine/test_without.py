"""Each safeguard has data on which the result is worse without it.

That of 'overshoot' needs a simulated wide field, and is in tests/task/run/test_wide_field.py.
That of 'seeds' is in solver/test_seeds.py.
"""

from dataclasses import replace

import numpy as np
import pytest
import toy_errors
from scipy import ndimage
from toy_band import RMS, SHAPE, StandIn, toy_band, toy_plane
from toy_faults import BLOB, SIZE, given_for, on_pixels
from toy_tracks import CELL, FREQUENCIES, observed, tracks

from casa_hyperairi.engine import SAFEGUARDS, reconstruct
from casa_hyperairi.engine.rounds import solve, solve_given
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.errors import ParameterError

RETIRED = ["scatter", "rim", "patience"]
ELSEWHERE = ["overshoot", "seeds"]
RESCUERS = {"noise_floor", "convex_start"}
"""These would spend a long time on what another safeguard has left."""


def residual(without, **data):
    """Return its rms over the thermal one."""
    band, solution = solve_given(given_for(antennas=24, without=without | RESCUERS, **data))
    return solution.residual.std() / band.rms.mean()


def outside(without):
    return residual(without, points=[*BLOB, (-41.3, 17.8, 0.5)])


def points(without):
    return residual(without | {"cores", "negative"}, points=[*BLOB, (10.5, 9.35, 10.0)])


def cores(without):
    return residual(without | {"negative"}, points=[*BLOB, (10.5, 9.35, 6.0), (11.6, 8.5, 4.0)])


def negative(without):
    return residual(without, points=[*BLOB, *((x + 12, y + 12, -f / 3) for x, y, f in BLOB)])


def bad_data(without):
    return residual(without, faults=["spikes"])


def divergence(without):
    """Norms that are understated by half make every step twice as long as is stable."""
    plane = toy_plane(0)
    band = Band(
        [replace(plane, operator=replace(plane.operator, norm=plane.operator.norm / 2))], SHAPE
    )
    settings = SolverSettings(niter=12, signed=True, without=without | {"points"})
    return solve(band, StandIn(lambda noisy, _: 0.99 * noisy), settings).residual.std() / RMS


def noise_floor(without):
    """Return the noise level's shortfall, on a band that has 20 times the noise that it claims."""
    plane = toy_plane(0)
    band = Band([replace(plane, noise=plane.noise / 20, rms=plane.rms / 20)], SHAPE)
    prior = StandIn(lambda noisy, step: noisy - 0.3 * step.noise[:, None, None])
    settings = SolverSettings(without=without | {"points", "cores", "negative"})
    return plane.noise / solve(band, prior, settings).noise[0]


def faint_flux(without):
    """Return the share of the flux that is lost."""
    faint = [(x, y, flux / 150) for x, y, flux in BLOB]
    model = solve_given(given_for(faint, antennas=24, without=without))[1].whole()[0]
    return 1 - model.sum() / on_pixels(faint, SIZE).sum()


def focus(without):
    """Return the share of the pixels that the prior is asked to denoise."""
    shares = []

    def note(noisy, step):
        shares.append(step.regions.tiles.mean() if step.regions else 1.0)
        return noisy - step.noise[:, None, None]

    band = toy_band((0,), shape=(300, 300))
    solve(band, StandIn(note, takes_regions=True), SolverSettings(niter=12, without=without))
    return np.mean(shares)


def tether(without):
    """Return the drift in 400 iterations along stripes that no baseline sees."""
    x, y = np.indices(SHAPE)
    stripes = np.float32((-1.0) ** (x + y) * np.sin(x * np.pi / 23) ** 2 * np.hanning(SHAPE[1]))
    prior = StandIn(lambda noisy, _: noisy + 1e-3 * stripes, tether=0.05, tolerance=1.0)
    band = Band([toy_plane(0, scale=1e3)], SHAPE)
    settings = SolverSettings(signed=True, without=without | {"points", "cores"})
    short = solve(band, prior, settings)
    long = solve(band, prior, replace(settings, niter=short.iterations + 400, tolerance=0))
    return np.sum((long.model - short.model) * stripes) / np.sum(stripes**2)


def convex_start(without):
    """Return the error at the beam of three clouds, in a snapshot of seven antennas."""
    places, uvw = [(0, 0), (18, 12), (-14, 20)], tracks(antennas=7, times=1)[0]
    sky = [(x + dx, y + dy, 3 * flux) for dx, dy in places for x, y, flux in BLOB]
    options = {"imsize": 64, "cell": CELL, "nchan": 1, "sigma": 0.02, "nthreads": 1}
    options["without"] = without | {"noise_floor"}
    model = reconstruct(uvw, FREQUENCIES, observed(uvw, sky, 0.0, 0.02), **options).model[0]
    model, truth = (ndimage.gaussian_filter(image, 1.5) for image in (model, on_pixels(sky, 64)))
    return np.linalg.norm(model - truth) / np.linalg.norm(truth)


def even_weights(without):
    """Return the share of a ring's flux that lies elsewhere, if one baseline outweighs the rest."""
    uvw, first, second = tracks(antennas=6, times=14)
    short = (first == 0) & (second == 1)
    uvw[short] *= 0.02
    turns = np.exp(2j * np.pi * np.arange(60) / 60)
    ring = [(r * z.real, r * z.imag, (1.5 + z.real) / 270) for z in turns for r in (7, 8, 9)]
    weights = np.where(short, 300.0, 1.0)[:, None] * np.ones(len(FREQUENCIES))
    options = {"imsize": 64, "cell": CELL, "nchan": 1, "nthreads": 1, "without": without}
    model = reconstruct(uvw, FREQUENCIES, observed(uvw, ring, 0.0, 2e-4), weights, **options).model
    return abs(1 - model[0, 20:45, 20:45].sum())


def confinement(without):
    """Return the share of a signed sky's flux that five antennas put where its guide has none."""
    guide = np.array([on_pixels(BLOB, SIZE)] * 2)
    given = given_for(antennas=5, times=6, signed=True, without=without)
    return abs(solve_given(replace(given, guide=guide))[1].whole()[guide == 0]).sum() / guide.sum()


def variation(without):
    """Return the residual over the noise, if the core's flux drifts by 20% either way."""
    drift = (
        toy_errors.sound(toy_errors.SKY[:1], 0) * np.linspace(-0.2, 0.2, 30)[toy_errors.SLOT, None]
    )
    result = toy_errors.image(toy_errors.sound() + drift, without=without | RESCUERS)
    return result.residual_rms[0] / result.rms[0]


BOUNDS = {outside: 1.3, points: 1.3, cores: 1.3, negative: 1.3, bad_data: 1.3, divergence: 3}
BOUNDS |= {noise_floor: 5, faint_flux: 0.1, focus: 0.7, tether: 0.1, convex_start: 0.048}
BOUNDS |= {even_weights: 0.02, confinement: 0.0016, variation: 1.5}
"""What each function returns is below this with its safeguard, and above it without."""


@pytest.mark.parametrize("error", BOUNDS)
def test_the_result_is_worse_without(error):
    assert error(frozenset()) < BOUNDS[error]
    assert not error(frozenset({error.__name__})) < BOUNDS[error]  # A runaway ends as NaN.


def test_every_name_has_a_case():
    assert {error.__name__ for error in BOUNDS} == set(SAFEGUARDS) - {*ELSEWHERE, *RETIRED}


def test_retired_names_are_taken_and_change_nothing():
    usual, other = (solve_given(given_for(niter=5, without=frozenset(w)))[1] for w in ([], RETIRED))
    np.testing.assert_array_equal(other.model, usual.model)
    with pytest.raises(ParameterError, match="no safeguard 'teher'"):
        solve_given(given_for(without=frozenset({"teher"})))
