"""The prior of Q, U and V, on a toy band."""

import numpy as np
import pytest
from toy_band import RMS, SHAPE, toy_plane, toy_sky, with_data

from casa_hyperairi.engine.priors.polarised.prior import PolarisedPrior, interleaved
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.rounds import solve
from casa_hyperairi.engine.solver.checkpoint import Checkpoint
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band

PLANES = [toy_plane(index) for index in range(4)]
INTENSITY = np.array([toy_sky(plane.index) for plane in PLANES])
POINT = np.s_[:, 15:20, 3:8]
SQUARES = np.array([(299792458.0 / plane.frequency) ** 2 for plane in PLANES])


def rotated(share, measure=50.0):
    """Return Q + iU of the cloud, which turns by 105 degrees over the band. The point has none."""
    linear = share * INTENSITY * np.exp(2j * (0.4 + measure * SQUARES))[:, None, None]
    linear[POINT] = 0
    return linear


def observed(k, sky, sign):
    """Return a plane of this sky. The sign turns its noise round, which makes another draw."""
    plane = PLANES[k]
    noise = (plane.dirty - plane.operator.apply(INTENSITY[k]))[::sign, ::sign]
    return with_data(plane, plane.operator.apply(sky.astype(np.float32)) + noise)


def soft_threshold(image, sigma):
    return image - sigma


def reconstruct(linear, intensity=INTENSITY, niter=40, checkpoint=None, **settings):
    """Unless `denoiser` is None, a soft threshold stands in for the networks."""
    settings = {"deconvolver": "hyperairi", "denoiser": soft_threshold} | settings
    parts = [
        [observed(k, image, sign) for k, image in enumerate(sky)]
        for sky, sign in ((linear.real, 1), (linear.imag, -1))
    ]
    band = Band(interleaved(parts), SHAPE)
    prior = PolarisedPrior(band, PriorSettings(**settings), parts=2, intensity=intensity)
    stored = checkpoint and Checkpoint(checkpoint, {}, band)
    model = solve(band, prior, SolverSettings(niter, signed=True), checkpoint=stored).whole()
    return model[::2] + 1j * model[1::2]


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("deconvolver", ["hyperairi", "airi", "hyperusara", "usara"])
def test_rotating_planes_are_recovered_and_a_neighbour_stays_unpolarised(deconvolver):
    truth = rotated(0.3)
    found = reconstruct(truth, niter=30, deconvolver=deconvolver, denoiser=None)
    assert error(found, truth) < 0.15
    assert np.abs(found[POINT].sum(axis=(1, 2))).max() < 2 * RMS


def test_stokes_i_and_the_other_planes_each_help_faint_polarisation():
    truth = rotated(0.02)
    both, unguided = (error(reconstruct(truth, guide), truth) for guide in (INTENSITY, None))
    apart = error(reconstruct(truth, deconvolver="airi"), truth)
    assert both < 0.8 * min(unguided, apart)


def test_an_unpolarised_sky_stays_empty():
    assert np.abs(reconstruct(rotated(0.0), denoiser=None)).sum() < 1e-3 * INTENSITY.sum()


def test_polarisation_is_found_where_stokes_i_shows_nothing():
    truth, elsewhere = rotated(0.3), np.zeros_like(INTENSITY)
    elsewhere[POINT] = INTENSITY[POINT]
    assert error(reconstruct(truth, elsewhere, niter=30, denoiser=None), truth) < 0.25


@pytest.mark.parametrize("deconvolver", ["hyperairi", "hyperusara"])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, deconvolver):
    truth, common = rotated(0.3), {"deconvolver": deconvolver}
    reconstruct(truth, niter=6, checkpoint=tmp_path, **common)
    resumed = reconstruct(truth, niter=10, checkpoint=tmp_path, **common)
    np.testing.assert_array_equal(resumed, reconstruct(truth, niter=10, **common))
