"""shelf='nonexpansive': the denoiser under which the plain iteration is sure to converge."""

from pathlib import Path

import numpy as np
import pytest
import torch
from toy_band import toy_band, toy_sky

from casa_hyperairi.engine.priors.build import build_prior, check_prior
from casa_hyperairi.engine.priors.learned import band_spectra
from casa_hyperairi.engine.priors.learned.denoiser import Sampling
from casa_hyperairi.engine.priors.learned.networks import ConvexNetwork
from casa_hyperairi.engine.priors.learned.shelf import load_shelf, run_network
from casa_hyperairi.engine.priors.prior import PriorContext
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.rounds import solve
from casa_hyperairi.engine.solver.safeguards.roster import SAFEGUARDS
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.errors import DataError
from casa_hyperairi.report.scores import snr

SHELF = Path("nonexpansive")


def reflection_norm(network, image):
    """Return the largest singular value of the whole Jacobian of 2 D - I, and that of I - D."""
    jacobian = torch.autograd.functional.jacobian(
        lambda x: network(x, None, None), image.double(), vectorize=True
    ).reshape(image.numel(), -1)
    identity = torch.eye(len(jacobian))
    matrices = (2 * jacobian - identity, identity - jacobian)
    return [float(torch.linalg.matrix_norm(matrix, 2)) for matrix in matrices]


@pytest.mark.parametrize("shipped", [True, False])
def test_the_jacobian_is_bounded_for_any_weights_and_the_bound_is_used(shipped):
    generator = torch.Generator().manual_seed(0)
    network = load_shelf(SHELF, 1).networks[0] if shipped else ConvexNetwork()
    if not shipped:
        network.filters.data = 50 * torch.randn(network.filters.shape, generator=generator)
    noise = torch.randn(1, 1, 18, 17, generator=generator)
    for amplitude in (100, 0.3, 0):
        reflection, step = reflection_norm(network.double(), amplitude * noise)
        assert reflection <= 1 + 1e-9
    assert step > 0.6


def test_the_whole_window_is_firmly_non_expansive_in_units_of_the_noise():
    """Its Jacobian is symmetric, with eigenvalues from 0 to 1, also where pulls are limited."""
    band = toy_band((0, 3, 5), shape=(18, 6))
    prior = build_prior(band, PriorSettings(alpha=3.0, fix_alpha=True, shelf=SHELF))
    context = PriorContext(1, band.noise, band.zeros(), annealing=False)
    noise = band.noise[:, None, None]

    def denoised(cube):
        return prior(np.float32(cube * noise), context) / noise

    cube = np.random.default_rng(0).normal(0, 12, band.zeros().shape)
    steps = 0.01 * np.eye(cube.size).reshape(-1, *cube.shape)
    jacobian = (
        np.reshape([denoised(cube + step) for step in steps] - denoised(cube), (cube.size, -1))
        / 0.01
    )
    assert np.quantile(abs(jacobian - jacobian.T).max(axis=0), 0.9) < 2e-3
    assert np.linalg.norm(2 * jacobian - np.eye(cube.size), 2) < 1.01


@pytest.mark.parametrize("deconvolver", ["hyperairi", "airi"])
def test_the_plain_iteration_falls_steadily_to_its_tolerance(deconvolver, monkeypatch):
    monkeypatch.setattr(band_spectra, "LAST_REFIT", 40)
    band = toy_band((0, 3))
    prior = build_prior(band, PriorSettings(deconvolver, shelf=SHELF))
    solution = solve(band, prior, SolverSettings(accelerate=False, without=frozenset(SAFEGUARDS)))
    changes = np.array([row.change for row in solution.history])
    assert solution.stop_reason == "converged"
    assert changes[-1] < 1e-5
    assert (changes[42:] < 1.01 * changes[41:-1]).all()
    assert snr(solution.model, np.array([toy_sky(0), toy_sky(3)])) > 13


def test_facets_equal_one_pass_with_the_convex_network():
    network = load_shelf(SHELF, 3).networks[0]
    inputs = np.random.default_rng(0).normal(0, 0.2, (1, 61, 47)).astype(np.float32)
    whole, faceted = (run_network(network, inputs, 1.0, Sampling(), 0, n) for n in (None, 16))
    np.testing.assert_allclose(faceted, whole, atol=1e-6)


def test_a_users_folder_of_that_name_is_still_their_shelf(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_prior(PriorSettings(shelf=SHELF))
    SHELF.mkdir()
    with pytest.raises(DataError, match=r"shelf\.csv does not exist"):
        check_prior(PriorSettings(shelf=SHELF))
