"""The measured noise, and the norms L and L' that turn it into the heuristic."""

import shutil

import numpy as np
import pytest
from ms_factory import ARCSEC, LIGHT_SPEED, Source, Window, edit_column, make_ms, read_column
from ms_imaging import channels_of

from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import Operator
from casa_hyperairi.engine.terms.convolution import PsfConvolution
from casa_hyperairi.engine.terms.norm import top_eigenvalue

BRIGHT = [Source(100.0, 20.0, -14.0), Source(30.0, -10.0, 6.0)]
ONE_PLANE = [Window(1.3e9, 1e6, 1)]


def thermal_rms(path, sigma):
    return sigma / np.sqrt(read_column(path, "DATA").size)


@pytest.mark.parametrize("correlations", ["RR LL", "LL"])
def test_bright_sources_and_false_weights_do_not_move_it(tmp_path, correlations):
    windows = [Window(1.3e9, 1e6, 2, correlations)]
    path = make_ms(tmp_path / "a.ms", BRIGHT, windows, noise=0.1, times=200, hours=2)
    edit_column(path, "WEIGHT", np.ones_like)
    assert channels_of(path)[0].rms == pytest.approx(thermal_rms(path, 0.1), rel=0.06)


def test_polarisation_and_interference_do_not_move_it(tmp_path):
    path = make_ms(tmp_path / "a.ms", BRIGHT, ONE_PLANE, noise=0.1, times=200, hours=2)
    rng = np.random.default_rng(0)
    edit_column(path, "DATA", lambda data: data * np.array([1.02, 0.98])[:, None, None])
    edit_column(path, "DATA", lambda data: data + 50 * (rng.random(data.shape) < 0.005))
    assert channels_of(path)[0].rms == pytest.approx(thermal_rms(path, 0.1), rel=0.06)


def test_hands_that_are_copies_do_not_hide_it(tmp_path):
    path = make_ms(tmp_path / "a.ms", windows=ONE_PLANE, noise=0.1, times=200, hours=2)
    edit_column(path, "DATA", lambda data: data[[0, 0]])
    assert channels_of(path)[0].rms == pytest.approx(thermal_rms(path, 0.1) * 2**0.5, rel=0.06)


def test_one_hand_at_one_time_is_measured_across_channels(tmp_path):
    windows = [Window(1.3e9, 1e5, 8, "XX")]
    path = make_ms(tmp_path / "a.ms", BRIGHT, windows, noise=0.1, antennas=30, times=1)
    assert channels_of(path)[0].rms == pytest.approx(thermal_rms(path, 0.1), rel=0.1)


def test_noise_that_channels_share_counts_in_full(tmp_path):
    path = make_ms(tmp_path / "a.ms", [], [Window(1.3e9, 1e5, 4)], noise=0.1, times=50)
    edit_column(path, "DATA", lambda data: data[:, [0, 0, 2, 2]])
    assert channels_of(path)[0].rms == pytest.approx(thermal_rms(path, 0.1) * 2**0.5, rel=0.06)


def test_each_window_and_measurement_set_has_its_own(tmp_path, caplog):
    windows = [Window(1.0e9, 1e6, 1), Window(1.5e9, 1e6, 1)]
    paths = [
        make_ms(tmp_path / f"{n}.ms", [], windows, noise=0.1, times=50, seed=n) for n in (0, 1)
    ]
    edit_column(
        paths[1], "DATA", lambda data: data * (1 + 6 * read_column(paths[1], "DATA_DESC_ID"))
    )
    low, high = channels_of(paths, specmode="mvc")
    assert low.rms == pytest.approx(thermal_rms(paths[0], 0.1), rel=0.06)
    assert high.rms == pytest.approx(5 * low.rms, rel=0.06)
    assert "statwt" in caplog.text


def test_data_without_noise_still_get_a_level(tmp_path):
    plane = channels_of(make_ms(tmp_path / "a.ms", [Source()]), solve=True)[0].plane
    assert 0 < plane.noise < plane.rms < 1e-5


@pytest.mark.parametrize(("weights", "fluxes"), [(400, 1), (1e-14, 1e6), (1e20, 1e-9)])
def test_scaling_weights_or_fluxes_changes_nothing_else(small_ms, tmp_path, weights, fluxes):
    path = shutil.copytree(small_ms, tmp_path / "a.ms")
    edit_column(path, "WEIGHT", lambda weight: weight * weights)
    edit_column(path, "DATA", lambda data: data * fluxes)
    plain, scaled = (channels_of(p, weighting="briggs", solve=True)[0] for p in (small_ms, path))
    np.testing.assert_allclose(scaled.dirty / fluxes, plain.dirty, atol=2e-6)
    assert scaled.plane.operator.norm == pytest.approx(plain.plane.operator.norm, rel=1e-4)
    assert scaled.plane.noise / fluxes == pytest.approx(plain.plane.noise, rel=1e-4)
    assert scaled.rms / fluxes == pytest.approx(plain.rms, rel=1e-4)


def top_of_dense_matrix(uv, weights, grid):
    x, y = (np.arange(n) * cell for n, cell in zip(grid.shape, grid.cell, strict=True))
    phase = uv[:, 0, None, None] * -x[:, None] + uv[:, 1, None, None] * y
    matrix = np.exp(2j * np.pi * phase).reshape(len(uv), -1)
    return np.linalg.eigvalsh((matrix.conj().T @ (weights[:, None] * matrix)).real)[-1]


@pytest.mark.parametrize("weighting", ["natural", "radial"])
def test_the_heuristic_noise_is_root_l_prime_over_l_for_casas_weights(tmp_path, weighting):
    path = make_ms(tmp_path / "a.ms", [], ONE_PLANE, noise=0.3, times=100)
    plane = channels_of(path, imsize=[14, 11], weighting=weighting, solve=True)[0].plane
    uv = read_column(path, "UVW")[:2].T * 1.3e9 / LIGHT_SPEED
    natural = read_column(path, "WEIGHT").sum(axis=0)
    factors = np.hypot(*uv.T) if weighting == "radial" else 1.0
    grid = Grid((14, 11), (2 * ARCSEC,) * 2)
    norm, noise_norm = (top_of_dense_matrix(uv, natural * factors**p, grid) for p in (1, 2))

    assert 1 < plane.operator.norm * (natural * factors).sum() / norm < 1.021
    assert plane.noise == pytest.approx(np.sqrt(noise_norm) / norm, rel=0.03)


def test_rms_is_that_of_images_of_noise(tmp_path):
    path = make_ms(tmp_path / "a.ms", [], noise=0.3, times=40)
    channel = channels_of(path, imsize=200, cell="4arcsec", weighting="briggs", robust=-0.5)[0]
    assert channel.dirty.std() == pytest.approx(channel.rms, rel=0.05)
    assert channel.noise_image(np.random.default_rng(0)).std() == pytest.approx(
        channel.rms, rel=0.05
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_norm_is_not_underestimated(seed):
    """Flat spectra with a single slightly stronger wave are the hardest for Lanczos."""
    rng = np.random.default_rng(seed)
    grid, count = Grid((16, 13), (1.0, 1.0)), int(rng.choice([3, 40, 600]))
    uvw = rng.uniform(-0.5, 0.5, (count, 3)) ** rng.choice([1, 3])
    weights = rng.random(count) ** rng.choice([0, 6])
    psf = Operator(grid.doubled(), 1e-6, False).image(
        weights[:, None], uvw, np.array([LIGHT_SPEED])
    )

    found = top_eigenvalue(PsfConvolution(psf, grid.shape), psf, tolerance=0.01)

    truth = top_of_dense_matrix(uvw, weights, grid)
    assert truth < found.bound < 1.021 * truth
