"""Which primary beam each dish gets, alone and in a mosaic."""

import numpy as np
import pytest
from katbeam import JimBeam
from mosaic_ms import GEOMETRY, make_mosaic
from ms_factory import ARCSEC, Window, edit_column, make_ms
from ms_imaging import layout_of

from casa_hyperairi.casa.beams.primary_beam import primary_beam
from casa_hyperairi.casa.setup import load_casatools

SMALL = {"antennas": 4, "times": 2, "extent": 200}
DEGREES = {"imsize": 64, "cell": "3arcmin", "specmode": "cubedata"}


def saved_pattern(path, telescope, fwhm="60arcsec"):
    """Save a Gaussian of that width at 100 GHz."""
    manager = load_casatools().vpmanager()
    manager.setpbgauss(telescope, halfwidth=fwhm, maxrad="3arcmin", reffreq="100GHz")
    manager.saveastable(str(path))
    manager.reset()
    return str(path)


def half_power_radii(layout, frequency):
    """Return those of every pair of dishes in a mosaic, in arcsec and rising."""
    beams = (pointing.beam(frequency) for pointing in {r.pointing for r in layout.routes})
    return sorted(beam.reach(0.5) / ARCSEC for beam in beams)


def meerkat(path, window):
    vis = make_ms(path, (), [window], telescope="MeerKAT", **SMALL)
    edit_column(vis / "ANTENNA", "DISH_DIAMETER", lambda sizes: np.full_like(sizes, 13.5))
    return vis


def measured_gain(band, degrees, hertz):
    angles = np.linspace(0, 2 * np.pi, 360, endpoint=False)[:, None]
    beam = JimBeam(f"MKAT-AA-{band}-JIM-2020")
    return beam.I(degrees * np.cos(angles), degrees * np.sin(angles), hertz / 1e6).mean(axis=0)


@pytest.mark.parametrize(
    ("band", "window"), [("L", Window(0.9e9, 0.35e9, 3)), ("UHF", Window(0.6e9, 0.15e9, 3))]
)
def test_meerkat_has_its_measured_beam(tmp_path, caplog, band, window):
    """Both receivers reach 900 MHz, and the window tells them apart whatever is selected."""
    vis, degrees = meerkat(tmp_path / "a.ms", window), np.arange(32) / 20
    for channel, hertz in enumerate(window.frequencies):
        given, expected = DEGREES | {"spw": f"0:{channel}"}, measured_gain(band, degrees, hertz)
        alone = primary_beam(layout_of(vis, **given), pbcor=True).at(hertz)[32:, 32]
        np.testing.assert_allclose(alone, expected, atol=2e-3)
        beam = layout_of(vis, **given, gridder="mosaic").routes[0].pointing.beam(hertz)
        in_mosaic = np.interp(np.radians(degrees), beam.radii, beam.gains)
        np.testing.assert_allclose(in_mosaic, expected, atol=2e-3)
    assert "WARNING" not in caplog.text


def test_meerkats_s_band_is_scaled_from_its_l_band_with_a_warning(tmp_path, caplog):
    layout = layout_of(meerkat(tmp_path / "a.ms", Window(3.3e9, 1e6, 1)), **DEGREES)
    expected = measured_gain("L", 2 * np.arange(32) / 20, 1.65e9)
    np.testing.assert_allclose(primary_beam(layout).at(3.3e9)[32:, 32], expected, atol=2e-3)
    assert "measured only in the UHF and L bands" in caplog.text


def test_vptable_replaces_meerkats_beam_only_if_it_names_meerkat(tmp_path, caplog):
    layout = layout_of(meerkat(tmp_path / "a.ms", Window(1e9, 1e6, 1)), **DEGREES)
    own = saved_pattern(tmp_path / "own", "MeerKAT", "36arcsec")
    assert primary_beam(layout, own).at(1e9)[42, 32] == pytest.approx(0.5, abs=0.01)
    assert "WARNING" not in caplog.text
    other = primary_beam(layout, saved_pattern(tmp_path / "other", "ALMA"))
    np.testing.assert_array_equal(other.cuts, primary_beam(layout).cuts)
    assert "vptable has no pattern for 'MeerKAT'" in caplog.text


@pytest.mark.parametrize(
    ("cell", "pbcor", "warned"),
    [("1arcmin", False, True), ("0.01arcsec", True, True), ("0.01arcsec", False, False)],
)
def test_a_guessed_beam_is_warned_of_where_it_matters(tmp_path, caplog, cell, pbcor, warned):
    vis = make_ms(tmp_path / "a.ms", telescope="Nowhere", **SMALL)
    primary_beam(layout_of(vis, cell=cell), pbcor=pbcor)
    assert ("CASA has no primary beam for 'Nowhere'" in caplog.text) == warned


@pytest.mark.parametrize("dishes", [(12.0, 12.0, 12.0, 7.0, 7.0), (12.0, 12.0, 7.0, 7.0, 7.0)])
def test_vptable_is_for_the_largest_dishes_however_few_they_are(tmp_path, caplog, dishes):
    vis = make_mosaic(tmp_path / "a.ms", [(0, 0)], dishes, times=2)
    layout = layout_of(vis, **GEOMETRY, vptable=saved_pattern(tmp_path / "vp", "ALMA"))
    large, _, small = half_power_radii(layout, 100e9)
    assert (large, small) == pytest.approx((30, 30 * 12 / 7), rel=0.02)
    assert "It is taken to be that of the largest" in caplog.text


def test_a_telescopes_own_beam_does_not_depend_on_the_rows_selected(tmp_path):
    vis = make_ms(tmp_path / "a.ms", telescope="EVLA", antennas=7, times=2)
    (usual,) = half_power_radii(layout_of(vis, gridder="mosaic"), 1.3e9)
    edit_column(vis / "ANTENNA", "DISH_DIAMETER", lambda _: np.array([25.0] * 4 + [12.5] * 3))
    for antenna in ("", "2~6&"):
        large, _, small = half_power_radii(layout_of(vis, gridder="mosaic", antenna=antenna), 1.3e9)
        assert (large, small) == pytest.approx((usual, 2 * usual), rel=0.01)


def test_a_beam_is_evaluated_once_for_calls_that_share_it(tmp_path, caplog):
    def gain(hertz):
        vis = make_ms(
            tmp_path / f"{hertz}.ms", (), [Window(hertz, 1e6, 1)], telescope="ALMA", **SMALL
        )
        layout = layout_of(vis, imsize=64, cell="1arcsec")
        first, again = (primary_beam(layout, pbcor=True).at(hertz)[52, 32] for _ in range(2))
        assert first == again
        return first

    with caplog.at_level("INFO"):
        assert gain(101.5e9) > gain(151.5e9)
    assert caplog.text.count("Evaluating CASA's primary beam") == 2
