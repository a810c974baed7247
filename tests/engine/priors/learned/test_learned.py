"""HyperAIRI and AIRI with the weights that ship."""

import shutil
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from toy_band import SHAPE, STORED, toy_band, toy_plane, toy_sky, with_data

from casa_hyperairi.engine import rounds
from casa_hyperairi.engine.priors.build import build_prior, check_prior
from casa_hyperairi.engine.priors.learned import device
from casa_hyperairi.engine.priors.learned.band_spectra import BandSpectra
from casa_hyperairi.engine.priors.learned.built_in import BUILT_IN
from casa_hyperairi.engine.priors.learned.denoiser import Sampling
from casa_hyperairi.engine.priors.learned.networks import CONTEXT_SIZE
from casa_hyperairi.engine.priors.learned.shelf import load_shelf, run_network, signed_shelf
from casa_hyperairi.engine.priors.prior import PriorContext
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.solver.checkpoint import SHELF_CHECKSUM, Checkpoint
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.spectra.maps import spectral_maps
from casa_hyperairi.engine.terms.atlas import Atlas, tiles_of
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.report.scores import snr

EVERYWHERE = Atlas.of_all(SHAPE)


def solve(band, solver=None, **prior):
    """Return a solution whose model holds the point components too."""
    found = rounds.solve(
        band, build_prior(band, PriorSettings(**prior)), solver or SolverSettings()
    )
    return replace(found, model=found.whole())


def observing(skies):
    """Return a band that observes one sky a plane, with toy_band's noise."""
    planes = []
    for index, sky in enumerate(skies):
        plane = toy_plane(index)
        dirty = plane.dirty + plane.operator.apply(np.float32(sky - toy_sky(index)))
        planes.append(with_data(plane, dirty))
    return Band(planes, SHAPE)


def truth_of(band):
    return np.array([toy_sky(plane.index) for plane in band.planes])


@pytest.fixture(scope="module")
def band():
    return toy_band()


@pytest.fixture(scope="module")
def solution(band):
    return solve(band)


def test_coupled_planes_beat_single_ones(band, solution):
    """Coupling gains about 1.9 dB on the cloud, and 0.9 to 1.2 dB on the whole sky.

    The point is fitted as a component in each plane apart, so its error is no smaller with
    coupling. That dilutes the gain on the whole sky, which therefore has the lower bound.
    """
    models, truth = (solution.model, solve(band, deconvolver="airi").model), truth_of(band)
    cloud = np.ones(SHAPE, bool)
    cloud[15:20, 3:8] = False
    joint, single = (snr(model[:, cloud], truth[:, cloud]) for model in models)
    assert joint - 1 > single > 17
    joint, single = (snr(model, truth) for model in models)
    assert joint - 0.5 > single > 17
    assert solution.model.min() >= 0
    assert solution.model.sum() == pytest.approx(truth_of(band).sum(), rel=0.03)


@pytest.mark.parametrize("indices", [(2,), (0, 4)])
def test_one_or_two_planes_work(indices):
    band = toy_band(indices)
    assert snr(solve(band).model, truth_of(band)) > 17


def test_the_plain_iteration_heads_for_the_same_image():
    band = toy_band((0, 2, 4))
    pixels = SolverSettings(without=frozenset({"points"}))
    fast = solve(band, pixels).model
    early, late = (solve(band, replace(pixels, accelerate=False, niter=n)).model for n in (20, 200))
    assert snr(late, fast) > max(22, snr(early, fast) + 3)


def test_the_result_scales_with_the_data(solution):
    assert snr(solve(toy_band(scale=2.0**20)).model / 2.0**20, solution.model) > 80


def test_the_seed_fixes_the_result_whatever_the_threads(band):
    few, threads = SolverSettings(niter=10), torch.get_num_threads()
    first = solve(band, few).model
    np.testing.assert_array_equal(solve(toy_band(nthreads=2), few).model, first)
    assert not np.array_equal(solve(band, few, seed=1).model, first)
    assert torch.get_num_threads() == threads


@pytest.mark.parametrize("alpha", [-3.0, 4.0])
def test_steep_and_rising_spectra_survive(alpha):
    band = observing([3 * toy_sky(0) * ((1 + 0.1 * k) / 1.2) ** alpha for k in range(5)])
    solution = solve(band)
    maps = spectral_maps(band, solution.model, solution.noise, 1.2e9)
    np.testing.assert_allclose(maps.alpha[[9, 17], [12, 5]], alpha, atol=0.15)


@pytest.mark.parametrize("continuum", [True, False])
def test_a_bright_line_in_one_plane_stays_there(continuum):
    band = observing([toy_sky(0) * (6 if k == 2 else 1) for k in range(5)])
    flux = solve(band, continuum=continuum).model.sum(axis=(1, 2)) / toy_sky(0).sum()
    np.testing.assert_allclose(flux, [1, 1, 6, 1, 1], rtol=0.2 if continuum else 0.05)


def test_pure_noise_gives_an_almost_empty_model():
    band = observing(np.zeros((4, *SHAPE)))
    assert solve(band).model.sum(axis=(1, 2)).max() < 3 * band.rms.max()


def test_a_fixed_index_is_kept_where_it_is_given(band):
    alpha = np.full(SHAPE, np.nan, np.float32)
    alpha[:12] = 2.0
    step = PriorContext(24, band.noise, band.zeros(), annealing=False)
    for fixed, expected in ((True, 2.0), (False, -1.0)):
        spectra = BandSpectra(band, PriorSettings(alpha=alpha, fix_alpha=fixed))
        assert spectra.gain(0, EVERYWHERE)[9, 12] == pytest.approx(1.1**2)
        spectra.update(100 * truth_of(band), step)
        assert spectra.gain(0, EVERYWHERE)[9, 12] == pytest.approx(1.1**expected, rel=0.01)
        assert spectra.gain(0, EVERYWHERE)[17, 5] == pytest.approx(1.05, rel=0.01)


def test_an_index_from_the_dirty_cube_follows_a_point_source():
    sky = np.zeros(SHAPE)
    sky[12, 10] = 50
    band = observing([sky * (1 + 0.1 * k) ** 2 for k in range(4)])
    spectra = BandSpectra(band, PriorSettings(alpha="dirty"))
    spectra.update(band.zeros(), PriorContext(0, band.noise, band.zeros(), annealing=True))
    gain = spectra.gain(0, EVERYWHERE)
    assert np.log(gain[12, 10]) / np.log(1.1) == pytest.approx(2, abs=0.6)


@pytest.fixture(scope="module")
def network():
    return load_shelf(None, 3).networks[0].requires_grad_(False)


@pytest.mark.parametrize("symmetry", [0, 3, 5])
def test_facets_equal_one_pass(network, symmetry):
    inputs = np.random.default_rng(0).lognormal(0, 1.5, (3, 203, 150)).astype(np.float32)
    whole = run_network(network, inputs, 2.0, Sampling(), symmetry)
    faceted = run_network(network, inputs, 2.0, Sampling(), symmetry, facetsize=70)
    np.testing.assert_allclose(faceted, whole, rtol=1e-5, atol=1e-4)
    assert 0.01 < abs(whole.clip(0) - inputs[0]).mean() < 3


def test_the_halo_covers_all_that_the_network_sees(network):
    inputs = torch.rand(1, 3, 8, 200, generator=torch.Generator().manual_seed(0)) + 50
    inputs.requires_grad_()
    output = network(inputs[:, :1], inputs[:, 1:], torch.zeros(1, CONTEXT_SIZE))
    output[..., 96:104].square().sum().backward()
    seen = np.flatnonzero(inputs.grad.abs().sum(dim=(0, 1, 2)))
    assert 96 - network.halo <= seen.min() < 60
    assert 140 < seen.max() < 104 + network.halo


def test_the_network_adds_no_flux_to_a_bright_smooth_sky(network):
    inputs = np.zeros((3, 96, 96), np.float32)
    for level in (30, 1e3, 1e5):
        inputs[0] = level
        change = run_network(network, inputs, 1.0, Sampling()) - inputs[0]
        assert change[24:72, 24:72].mean() < 0.02


def test_the_quality_is_the_same_with_and_without_bfloat16(monkeypatch):
    """A CPU without it emulates it, so the two runs differ on any."""
    band, models = toy_band((0, 2, 4)), []
    for reduced in (False, True):
        monkeypatch.setattr(device, "has_fast_bfloat16", lambda _, reduced=reduced: reduced)
        models.append(solve(band, shelf=BUILT_IN / "hyperairi.safetensors").model)
    assert not np.array_equal(*models)
    single, half = (snr(model, truth_of(band)) for model in models)
    assert half == pytest.approx(single, abs=0.3)


def test_bfloat16_is_not_used_where_the_user_forbids_it(monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True, raising=False)
    for limit, expected in (("ALL", True), ("AVX2", False)):
        monkeypatch.setenv("ONEDNN_MAX_CPU_ISA", limit)
        assert device.has_fast_bfloat16(torch.device("cpu")) is expected


@pytest.mark.parametrize("bad", [{"device": "tpu"}, {"device": "cuda:99"}, {"facetsize": 3}])
def test_bad_settings_are_named(bad):
    with pytest.raises(ParameterError, match=next(iter(bad))):
        check_prior(PriorSettings(**bad))


@pytest.mark.parametrize(("version", "stored_after"), [(1, 3), (2, 14), (3, 10)])
def test_a_released_checkpoint_goes_on_with_its_history(tmp_path, version, stored_after):
    band = toy_band((0, 2))
    path = shutil.copytree(STORED / f"version-{version}.checkpoint", tmp_path / "c")
    checkpoint = Checkpoint(path, {"seed": 0} | {SHELF_CHECKSUM: 1}, band)
    history = checkpoint.load().scalars["course" if version < 3 else "record"]["history"]
    prior = build_prior(band, PriorSettings())
    one_round = SolverSettings(without={"convex_start"})
    resumed = rounds.solve(band, prior, one_round, checkpoint=checkpoint)
    assert [asdict(row) for row in resumed.history[:stored_after]] == history
    assert resumed.stop_reason == "converged"
    assert snr(resumed.whole(), truth_of(band)) > snr(solve(band).model, truth_of(band)) - 1


def test_a_released_checkpoint_goes_on_polishing_the_convex_priors_image(tmp_path):
    band = toy_band((0, 2))
    path = shutil.copytree(STORED / "version-3-polish.checkpoint", tmp_path / "c")
    checkpoint = Checkpoint(path, {"seed": 0} | {SHELF_CHECKSUM: 1}, band)
    prior = build_prior(band, PriorSettings())
    resumed = rounds.solve(band, prior, SolverSettings(), checkpoint=checkpoint)
    # The release ended this run after 29 iterations, and stored it after 21.
    assert (resumed.rounds, resumed.iterations, resumed.stop_reason) == (1, 29, "converged")
    assert snr(resumed.whole(), solve(band).model) > 30


def test_a_signed_sky_has_its_own_network_which_is_odd():
    sky = toy_sky(0) * np.sign(np.arange(SHAPE[0]) - 15.5)[:, None]
    band, signed = observing([sky]), SolverSettings(signed=True)
    negated = Band([with_data(plane, -plane.dirty) for plane in band.planes], SHAPE)
    model = solve(band, signed).model
    assert snr(model, sky[None]) > 14
    np.testing.assert_allclose(solve(negated, signed).model, -model, atol=1e-5 * model.max())
    assert signed_shelf().networks[0].odd


def test_a_mosaics_gain_can_be_inverted_in_the_gaps_between_regions(band):
    response = np.full(SHAPE, 0.5, np.float32)
    planes = [replace(p, operator=replace(p.operator, response=response)) for p in band.planes]
    tiles = np.zeros(tiles_of(SHAPE), bool)
    tiles[0, 0] = tiles[2:4, 2] = True
    atlas = Atlas(tiles, SHAPE)
    assert not atlas.pack(response).all()
    gain = BandSpectra(Band(planes, SHAPE), PriorSettings()).gain(0, atlas)
    np.testing.assert_allclose(gain, 1)
