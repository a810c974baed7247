"""Hyper-uSARA and uSARA: the prox against the paper's algorithm, and whole reconstructions."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import pywt
from toy_band import STORED, toy_band, toy_plane, toy_sky

from casa_hyperairi.engine import rounds
from casa_hyperairi.engine.priors.prior import PriorContext
from casa_hyperairi.engine.priors.sara.prior import MOST_REWEIGHTINGS, Reweighting, SaraPrior
from casa_hyperairi.engine.priors.sara.prox import SaraProx
from casa_hyperairi.engine.solver.checkpoint import Checkpoint
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band

pytestmark = pytest.mark.filterwarnings("ignore:Level value")
both = pytest.mark.parametrize("joint", [True, False])


def distance(cube, reference):
    return np.linalg.norm(cube - reference) / np.linalg.norm(reference)


def solve(band, joint=True, checkpoint=None, **settings):
    prior = SaraPrior(band, joint)
    return rounds.solve(band, prior, SolverSettings(**settings), checkpoint=checkpoint)


def dictionary(shape):
    """Return the SARA analysis operator as a matrix, from PyWavelets."""
    pixels = np.eye(shape[0] * shape[1])
    blocks = [pixels]
    for order in range(1, 9):
        low = pywt.Wavelet(f"db{order}").rec_lo[:: -1 if order % 2 == 0 else 1]
        wavelet = pywt.Wavelet(filter_bank=pywt.orthogonal_filter_bank(low))
        smooth, *levels = pywt.wavedec2(pixels.reshape(-1, *shape), wavelet, "zero", 4)
        bands = [smooth, *(band for level in levels for band in level)]
        blocks += [band.reshape(len(pixels), -1) for band in bands]
    return np.concatenate(blocks, axis=1) / 3


def papers_prox(noisy, model, noise, joint):
    """Algorithm 2 of Tang et al., with the weights and epsilon of their section 3."""
    psi = dictionary(noisy.shape[1:])
    size = (lambda rows: np.linalg.norm(rows, axis=0)) if joint else np.abs
    epsilon = size(noise[:, None]) / 3
    threshold = epsilon**2 / (epsilon + size(model.reshape(len(model), -1) @ psi))
    dual = np.zeros((len(noisy), psi.shape[1]))
    for _ in range(500):
        image = np.maximum(noisy.reshape(len(noisy), -1) - dual @ psi.T, 0)
        dual += image @ psi
        dual *= np.minimum(1, threshold / np.maximum(size(dual), 1e-30))
    return image.reshape(noisy.shape)


@both
def test_the_prox_is_the_papers(joint):
    band, rng = toy_band((0, 1, 2), shape=(18, 7)), np.random.default_rng(0)
    model = np.stack([toy_sky(index, band.shape) for index in range(3)])
    noise = np.array([0.05, 0.1, 0.15])
    noisy = (model + 0.1 * rng.standard_normal(model.shape)).astype(np.float32)
    prior = SaraPrior(band, joint)
    for iteration in range(60):
        result = prior(noisy.copy(), PriorContext(iteration, noise, model, False))
    expected = papers_prox(noisy, model, noise, joint)
    assert result.min() >= 0
    assert np.linalg.norm(result - expected) < 0.005 * np.linalg.norm(noisy.clip(0) - expected)


def test_joint_sparsity_beats_plane_by_plane():
    band = toy_band()
    sky = np.stack([toy_sky(plane.index) for plane in band.planes])
    joint, apart = (solve(band, joint) for joint in (True, False))
    assert joint.stop_reason == apart.stop_reason == "converged"
    assert distance(joint.whole(), sky) < 0.85 * distance(apart.whole(), sky) < 0.25
    assert joint.whole().sum() == pytest.approx(sky.sum(), rel=0.05)


def test_one_very_noisy_plane_does_not_blur_the_others():
    good = toy_band((0, 1, 2))
    errors = 30 * (good.planes[0].dirty - good.planes[0].operator.apply(toy_sky(0)))
    bad = toy_plane(3)
    bad = replace(bad, dirty=bad.dirty + errors, noise=30 * bad.noise, rms=30 * bad.rms)
    sky = np.stack([toy_sky(index) for index in range(3)])
    with_it = solve(Band([*good.planes, bad], good.shape)).model[:3]
    assert distance(with_it, sky) < 1.5 * distance(solve(good).model, sky)


def test_the_plain_iteration_heads_for_the_same_image():
    band = toy_band((0, 5))
    fast, plain = solve(band), solve(band, accelerate=False)
    assert distance(fast.model, plain.model) < 0.02


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_of_flux_does_not_matter(scale):
    reference = solve(toy_band((0, 1)), niter=40).model
    assert distance(solve(toy_band((0, 1), scale=scale), niter=40).model / scale, reference) < 1e-4


@both
def test_a_resumed_run_on_other_threads_equals_an_unbroken_one(joint, tmp_path):
    band = toy_band((0, 1, 2))
    solve(band, joint, Checkpoint(tmp_path, {}, band), niter=23)
    threaded = toy_band((0, 1, 2), nthreads=2)
    resumed = solve(threaded, joint, Checkpoint(tmp_path, {}, threaded), niter=50)
    assert np.array_equal(resumed.model, solve(band, joint, niter=50).model)


def test_a_checkpoint_of_format_1_goes_on_in_its_own_dictionary(tmp_path):
    """It was stored after 20 iterations."""
    band, stored = toy_band((0, 2), shape=(18, 13)), STORED
    path = shutil.copytree(stored / "version-1-sara.checkpoint", tmp_path / "c")
    for niter in (22, 25):
        resumed = solve(band, checkpoint=Checkpoint(path, {}, band), niter=niter)
    unmirrored = SaraPrior(band, True)
    unmirrored._prox = SaraProx(band, True, mirrored=())
    unbroken = rounds.solve(band, unmirrored, SolverSettings(niter=25))
    assert distance(resumed.model, unbroken.model) < 1e-3
    assert distance(resumed.model, solve(band, niter=25).model) > 1e-2


def test_beginning_again_forgets_a_diverged_dual():
    band = toy_band((0, 1))
    noisy, first = (
        np.stack([toy_sky(0), toy_sky(1)]),
        PriorContext(0, band.noise, band.zeros(), False),
    )
    prior = SaraPrior(band, True)
    expected = prior(noisy.copy(), first)
    assert np.isnan(prior(noisy * np.nan, PriorContext(1, band.noise, expected, False))).all()
    assert np.array_equal(prior(noisy.copy(), first), expected)


def test_reweighting_waits_for_convergence_and_ends():
    slow, quick = Reweighting(), Reweighting(change=0.0)
    assert [i for i in range(1, 400) if slow.due(False)] == [150, 300]
    assert sum(quick.due(False) for _ in range(1000)) == MOST_REWEIGHTINGS
    assert quick.due(True)
