import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from ms_factory import ARCSEC, LIGHT_SPEED, read_column

from casa_hyperairi import thyperairi
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.command import main
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.report.case import Case, read_fits_cube
from casa_hyperairi.report.scores import spectral_index
from casa_hyperairi.simulation import instrument
from casa_hyperairi.simulation.simulation import Simulation, simulate
from casa_hyperairi.simulation.skies import make_sky
from casa_hyperairi.simulation.sky import PointSources, TrueSky, log_ratios

TINY = Simulation(sky="points", size=32, nchan=3, configs="d", hours=4, integration=3600)
ON_PIXELS = replace(TINY, oversample=1)


def stokes_i(case, name="truth.fits"):
    """Return the measured and the true visibilities, the latter from a FITS cube and its WCS."""
    path = case.folder / case.vis[0]
    truth, header = fits.getdata(case.folder / name, header=True)
    y, x = np.nonzero(truth[0])
    east, north = (
        np.radians((pixel + 1 - header[f"CRPIX{axis}"]) * header[f"CDELT{axis}"])
        for axis, pixel in ((1, x), (2, y))
    )
    metres = read_column(path, "UVW").T @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
    frequencies = read_column(path / "SPECTRAL_WINDOW", "CHAN_FREQ")[:, 0]
    exact = [
        np.exp(2j * np.pi * metres * frequency / LIGHT_SPEED) @ plane[y, x]
        for frequency, plane in zip(frequencies, truth, strict=True)
    ]
    return read_column(path, "DATA").mean(axis=0), np.array(exact)


def test_a_wide_field_is_the_sum_of_its_pixels_with_w_plus_the_stated_noise(tmp_path):
    case = simulate(tmp_path, replace(ON_PIXELS, field_deg=30))
    measured, exact = stokes_i(case)
    assert case.imsize * case.cell_arcsec / 3600 == pytest.approx(30, rel=1e-3)
    assert case.tau < 0.02
    assert np.std(measured - exact) == pytest.approx(case.tau, rel=0.05)
    assert read_column(tmp_path / "D.ms", "WEIGHT") == pytest.approx(case.tau**-2)


@pytest.mark.parametrize("size", [32, 33])
def test_fine_pixels_are_where_points_of_their_places_are(size):
    rng, fine, flat = np.random.default_rng(0), np.zeros((3 * size,) * 2), np.zeros((size, size))
    pixels = np.array([[4, 80], [50, 49], [91, 17]])
    fine[tuple(pixels.T)] = 1
    drawn = TrueSky(fine, flat, flat)
    points = TrueSky(flat, flat, flat, PointSources((pixels - 1) / 3, np.ones(3), np.zeros(3)))
    view = (
        rng.uniform(-30, 30, (40_000, 3)),
        np.array([LIGHT_SPEED]),
        Grid((size,) * 2, (0.01,) * 2),
    )
    gridded, summed = (instrument.visibilities(sky, *view, 1e4) for sky in (drawn, points))
    assert 0 < np.abs(gridded - summed).max() < 1e-4
    np.testing.assert_allclose(drawn.bandlimited_plane(0), points.bandlimited_plane(0), atol=1e-6)


@pytest.mark.parametrize("sky", ["points", "galaxy"])
def test_the_sky_lies_between_the_pixels_and_the_truth_knows_it(tmp_path, sky):
    case = simulate(tmp_path, replace(TINY, sky=sky, size=64, dynamic_range=1e6))
    measured, on_pixels = stokes_i(case)
    _, bandlimited = stokes_i(case, "bandlimited.fits")
    assert np.std(measured - on_pixels) > 100 * np.std(measured - bandlimited)
    assert case.truth().min() == 0 and case.truth().max() == pytest.approx(1)
    assert case.bandlimited_truth().sum() == pytest.approx(case.truth().sum(), rel=1e-3)


def test_a_case_of_version_1_loads_is_scored_and_is_replaced(tmp_path):
    stored = {"version": 1, "vis": ["D.ms"], "imsize": 16, "cell_arcsec": 1.0, "freqs": [1e9]}
    stored |= {"dynamic_range": 100.0, "tau": 0.1, "rows": 351}
    (tmp_path / "case.json").write_text(json.dumps(stored))
    fits.writeto(tmp_path / "truth.fits", np.eye(16, dtype=np.float32)[None])
    case = Case.load(tmp_path)
    assert np.array_equal(case.bandlimited_truth(), case.truth())
    assert case.score(0.9 * case.truth())["snr"] == pytest.approx(20, abs=1e-3)
    for simulation, finer in ((TINY, True), (ON_PIXELS, False)):
        assert simulate(tmp_path, simulation) == Case.load(tmp_path)
        assert (tmp_path / "bandlimited.fits").exists() == finer


def test_the_task_finds_the_stated_dynamic_range_and_coordinates(case, summary):
    assert summary["noise"][len(case.freqs) // 2] * case.dynamic_range == pytest.approx(1, rel=0.3)
    assert summary["frequencies"] == pytest.approx(case.freqs, rel=1e-3)
    model = Product.open(summary["products"]["model"])
    wcs = WCS(fits.getheader(case.folder / "truth.fits")).celestial
    centre = wcs.pixel_to_world_values(*model.grid.reference_pixel)
    assert np.radians(centre) == pytest.approx(model.centre, abs=1e-3 * ARCSEC)


def test_gain_errors_belong_to_antennas(tmp_path):
    case = simulate(tmp_path, replace(ON_PIXELS, gain_error=0.05, dynamic_range=1e7))
    measured, exact = stokes_i(case)
    factors = (measured / exact)[0]
    assert np.std(np.angle(factors)) == pytest.approx(0.05 * np.sqrt(2), rel=0.25)
    first, second = (read_column(tmp_path / "D.ms", f"ANTENNA{n}")[:351] for n in (1, 2))
    ab, bc, ac = (factors[:351][(first == a) & (second == b)] for a, b in ((0, 1), (1, 2), (0, 2)))
    assert np.angle(ab * bc / ac) == pytest.approx(0, abs=1e-3)


def test_a_seed_gives_the_same_data_and_replaces_an_earlier_case(tmp_path):
    first, other, again = (
        stokes_i(simulate(tmp_path, replace(TINY, noise_seed=seed))) for seed in (1, 2, 1)
    )
    assert np.array_equal(first, again)
    assert not np.allclose(first[0], other[0])
    assert np.array_equal(first[1], other[1])


@pytest.mark.parametrize("alpha", [-3.0, 4.0])
def test_the_spectral_index_is_as_asked_and_is_that_of_the_cube(alpha):
    frequencies = np.array([1e9, 1.2e9])
    sky = make_sky("galaxy", 48, 1e3, alpha, np.random.default_rng(0), oversample=3)
    cube, lit = np.array([sky.plane(log) for log in log_ratios(frequencies)]), sky.plane(0) > 0
    assert np.average(sky.index(), weights=sky.plane(0)) == pytest.approx(alpha, abs=1e-4)
    assert spectral_index(cube[:, lit], frequencies) == pytest.approx(sky.index()[lit], abs=1e-3)


def test_a_fits_sky_keeps_its_orientation_when_resampled(tmp_path):
    pixels = np.full((1, 1, 50, 100), np.nan)
    pixels[..., 40:45, 10:15] = 7
    fits.writeto(tmp_path / "sky.fits", pixels)
    sky = make_sky(str(tmp_path / "sky.fits"), 20, 1e3, 0, np.random.default_rng(0))
    assert np.argwhere(sky.intensity).tolist() == [[2, 13]]


def test_the_command_writes_a_case_and_prints_how_to_image_it(tmp_path, capsys):
    folder = tmp_path / "an empty sky"
    options = "--sky empty --size 32 --nchan 1 --configs cd --hours 1 --integration 1800"
    assert main(["simulate", str(folder), *options.split()]) == 0
    stored = json.loads((folder / "case.json").read_text())
    assert stored["vis"] == ["C.ms", "D.ms"]
    assert stored["rows"] == 2 * 2 * 351
    assert not Case.load(folder).truth().any()
    assert read_fits_cube(folder / "alpha.fits").shape == (1, 32, 32)
    words = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert thyperairi(**parse_assignments(words[2:]), niter=0)["sumwt"][0] > 0


@pytest.mark.parametrize(
    "change",
    [
        {"size": 4},
        {"nchan": 0},
        {"oversample": 2},
        {"antennas": 28},
        {"configs": "ax"},
        {"configs": "aa"},
        {"dec": -70.0},
        {"hours": 20.0},
        {"integration": 1e6},
        {"dynamic_range": float("inf")},
        {"top_ghz": 0.5},
        {"sky": "missing.fits"},
    ],
)
def test_bad_options_are_named_and_leave_nothing(tmp_path, change):
    with pytest.raises(ParameterError, match=next(iter(change))):
        simulate(tmp_path, replace(TINY, **change))
    assert not list(tmp_path.iterdir())


def test_a_users_measurement_set_is_never_overwritten(tmp_path):
    (tmp_path / "D.ms").mkdir()
    with pytest.raises(DataError, match="no part of a simulated case"):
        simulate(tmp_path, TINY)


@pytest.mark.parametrize("text", ["[]", "{", '{"vis": []}', '{"version": 99}'])
def test_a_damaged_or_newer_case_is_refused(tmp_path, text):
    (tmp_path / "case.json").write_text(text)
    with pytest.raises(DataError, match=r"case\.json"):
        Case.load(tmp_path)
