"""Points between pixels, cores and sources outside the image, from visibilities summed directly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toy_tracks import CELL, FREQUENCIES, observed, tracks

from casa_hyperairi.engine import reconstruct
from casa_hyperairi.engine.image.components import Points, kernel
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED, Operator

SIZE, NOISE = 48, 0.01
UVW = tracks(antennas=22, times=20)[0] * 0.8
CLOUD = [
    (x, y, 4e-4 * np.exp(-((x + 9) ** 2 + (y + 8) ** 2) / 24))
    for x in range(-18, 1)
    for y in range(-17, 2)
]
CLOUD_FLUX = sum(flux for *_, flux in CLOUD)
ON_THE_CLOUD = np.s_[1, 24:46, 5:26]
CORES = {
    "point": [(10.5, 9.35, 10.0)],
    "double": [(10.5, 9.35, 6.0), (11.6, 8.5, 4.0)],
    "resolved": [(10.5 + x / 2, 9.35 + y / 3, 10 / 9) for x in (-1, 0, 1) for y in (-1, 0, 1)],
}


def image(points, **options):
    data = observed(UVW, [*CLOUD, *points], -0.7, NOISE)
    common = {"imsize": SIZE, "cell": CELL, "nchan": 3, "nthreads": 1, "sigma": NOISE}
    return reconstruct(UVW, FREQUENCIES, data, **common | options)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(x=st.floats(6, 25), y=st.floats(6, 33))
def test_a_deposit_has_the_points_flux_centroid_and_visibilities(x, y):
    grid, point = Grid((32, 40), (1e-5, 2e-5)), Points(np.array([[x, y]]), np.array([2.0]))
    uvw = np.random.default_rng(0).uniform(-0.3, 0.3, (50, 3)) / [*grid.cell, 1e-4]
    for signed, error in ((True, 0.01), (False, 1.4)):
        pixels = np.zeros(grid.shape)
        point.deposit(pixels, signed)
        assert pixels.sum() == pytest.approx(2)
        assert (np.indices(grid.shape) * pixels).sum(axis=(1, 2)) == pytest.approx([2 * x, 2 * y])
        assert signed or pixels.min() == 0
        gridded = Operator(grid, 1e-6).predict(pixels, uvw, np.array([LIGHT_SPEED]))[:, 0]
        assert abs(gridded - point.visibilities(uvw, grid)).max() < error


def test_the_kernel_of_stored_models_stays_as_it_is():
    weights = kernel(np.array([0.0, 0.5]))
    np.testing.assert_allclose(weights[0], np.eye(10)[4], atol=1e-9)
    np.testing.assert_allclose(
        weights[1, :5], [0.00534, -0.02331, 0.06642, -0.16955, 0.6211], atol=1e-5
    )


@pytest.mark.parametrize("deconvolver", ["hyperairi", "airi", "hyperusara", "usara"])
def test_a_bright_point_is_placed_exactly_and_spares_the_faint_emission(deconvolver):
    result = image(CORES["point"], deconvolver=deconvolver)
    np.testing.assert_allclose(result.component_positions, [[24 - 10.5, 24 + 9.35]], atol=1e-3)
    np.testing.assert_allclose(
        result.component_fluxes[:, 0], 10 * (FREQUENCIES / 1.2e9) ** -0.7, 2e-4
    )
    assert result.model[ON_THE_CLOUD].sum() == pytest.approx(
        CLOUD_FLUX, rel=0.2 if "sara" in deconvolver else 0.07
    )
    assert (result.residual_rms < 1.3 * result.rms).all()


def test_pixels_alone_cannot_hold_it():
    result = image(CORES["point"], without=["points", "cores", "convex_start", "negative"])
    assert (result.residual_rms > 3 * result.rms).all()


@pytest.mark.parametrize("core", ["double", "resolved"])
def test_a_core_that_is_not_a_point_spares_it_too(core):
    result = image(CORES[core])
    assert result.model[ON_THE_CLOUD].sum() == pytest.approx(CLOUD_FLUX, rel=0.07)
    assert result.flux[1] == pytest.approx(10 + CLOUD_FLUX, rel=1e-3)
    assert (result.stop_reason, result.warnings) == ("converged", [])


def test_a_sky_declared_non_negative_has_no_negative_pixel():
    result = image(CORES["double"], signed=False)
    assert result.model.min() >= 0
    assert result.flux[1] == pytest.approx(10, rel=0.01)


def test_smooth_emission_gets_no_component():
    assert not len(image([(x, y, 300 * flux) for x, y, flux in CLOUD]).component_positions)


def test_a_source_outside_is_modelled_and_its_sidelobes_go(caplog):
    with caplog.at_level("INFO"):
        result = image([(-61.3, 17.8, 0.5)])
    np.testing.assert_allclose(result.component_positions, [[24 + 61.3, 24 + 17.8]], atol=0.01)
    assert result.flux[1] == pytest.approx(CLOUD_FLUX, rel=0.07)
    assert result.warnings == []
    assert "west and 55" in caplog.text and "modelled as a point" in caplog.text


@pytest.mark.parametrize("deconvolver", ["hyperairi", "hyperusara"])
def test_a_dominant_source_outside_is_one_component_and_no_negative_sky(deconvolver):
    result = image([(-41.3, 17.8, 5.0)], deconvolver=deconvolver)
    assert len(result.component_positions) == 1
    assert result.model.min() == 0
    assert result.flux[1] == pytest.approx(CLOUD_FLUX, rel=0.1)


def badly_calibrated(**options):
    uvw, first, second = tracks(antennas=9, times=12)
    drift = np.random.default_rng(2).normal(0, 0.25, (12, 9))
    times = np.arange(len(uvw)) // 36
    errors = np.exp(1j * (drift[times, first] - drift[times, second]))[:, None]
    data = observed(uvw, [(x + 9, y + 8, 30 * flux) for x, y, flux in CLOUD], 0.0, 1e-3) * errors
    options |= {"imsize": 96, "cell": CELL, "nchan": 1, "sigma": 1e-3, "deconvolver": "usara"}
    return reconstruct(uvw, FREQUENCIES, data, **options)


def test_calibration_errors_are_not_taken_for_negative_sky():
    result = badly_calibrated()
    assert result.model.min() == 0
    assert result.flux[0] == pytest.approx(30 * CLOUD_FLUX, rel=0.15)


def test_errors_that_the_model_could_absorb_raise_the_noise_level():
    told, fooled = (badly_calibrated(signed=True, without=names) for names in ([], ["noise_floor"]))
    assert told.noise[0] > 5 * fooled.noise[0]


def test_five_antennas_give_a_ring_and_no_false_sources():
    uvw = tracks(antennas=5, times=14)[0]
    turns = np.exp(2j * np.pi * np.arange(60) / 60)
    ring = [(r * z.real, r * z.imag, (1.5 + z.real) / 270) for z in turns for r in (5, 6, 7)]
    data = observed(uvw, ring, 0.0, 2e-3)
    result = reconstruct(uvw, FREQUENCIES, data, imsize=64, cell=CELL, nchan=1, sigma=2e-3)
    assert result.model[0, 20:45, 20:45].sum() == pytest.approx(1, abs=0.03)
    assert result.flux[0] == pytest.approx(1, abs=0.03)


def test_a_ring_survives_one_short_baseline_of_very_high_weight():
    uvw, first, second = tracks(antennas=6, times=14)
    short = (first == 0) & (second == 1)
    uvw[short] *= 0.02
    turns = np.exp(2j * np.pi * np.arange(60) / 60)
    ring = [(r * z.real, r * z.imag, (1.5 + z.real) / 270) for z in turns for r in (7, 8, 9)]
    data = observed(uvw, ring, 0.0, 2e-4)
    weights = np.where(short, 300.0, 1.0)[:, None] * np.ones(len(FREQUENCIES)) / 2e-3**2
    model = reconstruct(uvw, FREQUENCIES, data, weights, imsize=64, cell=CELL, nchan=1).model[0]
    assert model.min() >= 0
    assert model[29:36, 29:36].mean() < 0.3 * model.max()


def test_a_steep_point_leaves_no_sidelobes_in_planes_of_several_channels():
    frequencies = np.linspace(1e9, 1.55e9, 12)
    data = observed(UVW, [(10.5, 9.35, 2.0)], -1.5, NOISE, frequencies)
    result = reconstruct(UVW, frequencies, data, imsize=SIZE, cell=CELL, nchan=4, sigma=NOISE)
    assert (result.residual_rms < 1.3 * result.rms).all()
    assert (len(result.component_positions), result.warnings) == (1, [])


@pytest.mark.parametrize("flux", [0.03, 10.0])
def test_a_barely_resolved_core_that_pixels_can_hold_stays_with_them(flux):
    across, up = {10: 0.6, 11: 0.4}, {8: 0.12, 9: 0.76, 10: 0.12}
    result = image([(x, y, flux * a * b) for x, a in across.items() for y, b in up.items()])
    assert not len(result.component_positions)
    assert result.model[1, 11:17, 30:37].sum() == pytest.approx(flux, rel=0.02)


def test_without_short_baselines_a_double_core_is_not_imitated_on_a_pedestal():
    uvw = 0.9 * tracks(antennas=9, times=20)[0]
    uvw = uvw[np.hypot(uvw[:, 0], uvw[:, 1]) > 1200]
    data = observed(uvw, [(0.5, 0.35, 6.0), (1.6, -0.5, 4.0)], 0.0, NOISE)
    options = {"imsize": 64, "cell": CELL, "nchan": 1, "sigma": NOISE}
    assert reconstruct(uvw, FREQUENCIES, data, **options).flux[0] == pytest.approx(10, rel=0.01)
    bare = reconstruct(uvw, FREQUENCIES, data, **options, without=["cores", "noise_floor"])
    assert bare.flux[0] != pytest.approx(10, rel=0.01)
