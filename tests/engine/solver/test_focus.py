"""The prior works only where there is emission, and misses none."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from toy_band import RMS, with_data

from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.priors.learned.built_in import BuiltInDenoiser
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.rounds import solve
from casa_hyperairi.engine.solver.checkpoint import Checkpoint
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms import convolution
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.convolution import PsfConvolution
from casa_hyperairi.engine.terms.normal import NormalOperator
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.report.scores import snr

SHAPE = (232, 203)
X, Y = np.indices(SHAPE)
CLUMP = 2 * RMS * np.exp(-((X - 40) ** 2 + (Y - 50) ** 2) / 60).astype(np.float32)
POINT, HAZE = (205, 180), (abs(X - 180) < 18) & (abs(Y - 40) < 18)


def plane_of(sky, index=0):
    rng = np.random.default_rng(index)
    u, v = np.fft.fftfreq(2 * SHAPE[0])[:, None], np.fft.rfftfreq(2 * SHAPE[1])
    weights = np.exp(-(u**2 + v**2) / 0.03) * rng.gamma(3, size=(u.size, v.size))
    psf = np.fft.fftshift(np.fft.irfft2(weights))
    white = np.fft.rfft2(rng.standard_normal(psf.shape))
    noise = np.fft.irfft2(white * weights**0.5)[: SHAPE[0], : SHAPE[1]]
    convolve = PsfConvolution((psf / psf.max()).astype(np.float32), SHAPE)
    norm = float(2.2 * 3 / psf.max())
    dirty = (convolve(sky) + RMS * noise / noise.std()).astype(np.float32)
    operator = NormalOperator(convolve, None, norm)
    return with_data(
        Plane(index, 1e9 + index * 1e7, dirty, operator, RMS / norm**0.5, RMS, 3.1), dirty
    )


def run(skies, continuum=True, checkpoint=None, **settings):
    band = Band([plane_of(sky, k) for k, sky in enumerate(skies)], SHAPE)
    prior = build_prior(band, PriorSettings(continuum=continuum, device="cpu"))
    stored = checkpoint and Checkpoint(checkpoint, {}, band)
    return solve(band, prior, SolverSettings(**settings), checkpoint=stored)


@pytest.fixture
def denoised(monkeypatch):
    """The number of pixels in each call of a network."""
    sizes, denoise = [], BuiltInDenoiser.__call__

    def counted(denoiser, image, *rest):
        sizes.append(image.size)
        return denoise(denoiser, image, *rest)

    monkeypatch.setattr(BuiltInDenoiser, "__call__", counted)
    return sizes


def test_faint_sources_far_from_all_others_are_found_for_a_fraction_of_the_work(denoised):
    sky = CLUMP + np.float32(0.08 * RMS) * HAZE
    sky[POINT] = 7 * RMS
    model = run([sky]).whole()[0]
    assert np.mean(denoised) < 0.5 * sky.size
    assert model[200:210, 175:185].sum() == pytest.approx(7 * RMS, rel=0.4)
    assert model[150:210, 10:70].sum() == pytest.approx(sky[HAZE].sum(), rel=0.3)
    everywhere = run([sky], without={"focus"}).whole()[0]
    model, everywhere, sky = (ndimage.gaussian_filter(x, 1.3) for x in (model, everywhere, sky))
    assert snr(model, sky) > snr(everywhere, sky) - 0.3


def test_empty_channels_of_a_cube_are_not_denoised(denoised):
    solution = run([0 * CLUMP, CLUMP, 0 * CLUMP, 0 * CLUMP], continuum=False)
    assert sum(denoised) < 0.1 * solution.iterations * solution.model.size
    fluxes = solution.whole().sum(axis=(1, 2)) / CLUMP.sum()
    np.testing.assert_allclose(fluxes, [0, 1, 0, 0], atol=0.04)


def test_a_resumed_run_has_the_same_regions(tmp_path):
    run([CLUMP] * 2, checkpoint=tmp_path, niter=5)
    resumed, whole = run([CLUMP] * 2, checkpoint=tmp_path, niter=11), run([CLUMP] * 2, niter=11)
    np.testing.assert_array_equal(resumed.model, whole.model)


def test_rough_convolutions_change_the_way_and_not_the_end(monkeypatch):
    sky = CLUMP + CLUMP[::-1, ::-1]
    sky[POINT[0], 20] = 500 * RMS
    exact = run([sky], niter=60, tolerance=0.0).whole()[0]
    monkeypatch.setattr(convolution, "ROUGH_FROM", 100)
    monkeypatch.setattr(convolution, "KEPT", 100)
    rough = run([sky], niter=60, tolerance=0.0).whole()[0]
    assert not np.array_equal(rough, exact)
    assert snr(rough[:100], sky[:100]) > snr(exact[:100], sky[:100]) - 0.5
    assert rough[150:, :50].sum() == pytest.approx(500 * RMS, rel=0.02)


def test_a_checkpoint_made_with_the_exact_convolution_goes_on_with_the_rough_one(tmp_path):
    exact = plane_of(300 * CLUMP)
    rough = convolution.RoughConvolution(np.pad(exact.operator.apply.psf(202), 30), SHAPE)
    rough.transfer *= 0.9
    ratios = []
    for niter, apply in ((13, exact.operator.apply), (14, rough)):
        band = Band([replace(exact, operator=replace(exact.operator, apply=apply))], SHAPE)
        prior, stored = (
            build_prior(band, PriorSettings(device="cpu")),
            Checkpoint(tmp_path, {}, band),
        )
        solution = solve(band, prior, SolverSettings(niter=niter), checkpoint=stored)
        ratios.append(solution.history[-1].residual_ratio)
    assert ratios[1] < 1.2 * ratios[0]
