"""Pixels, phase centres and the w-term, side by side with tclean."""

import numpy as np
import pytest
from ms_factory import ARCSEC, Source, Window, make_ms, read_column, set_cells
from ms_imaging import assert_like_tclean, brightest, channels_of, dirty_of, layout_of, tclean_dirty

from casa_hyperairi.errors import ParameterError

POINT = [Source(1.0, 12.0, -8.0)]


def test_a_source_to_the_east_and_south_has_lower_x_and_y(tmp_path):
    image = dirty_of(make_ms(tmp_path / "a.ms", POINT), imsize=[33, 40], gridder="wgridder").image
    assert brightest(image[0]) == (16 - 6, 20 - 4)
    assert image.max() == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    "parameters",
    [
        {"imsize": [45, 63], "cell": ["1arcsec", "2.5arcsec"], "weighting": "briggs"},
        {"imsize": [15, 12], "cell": 3},
        {"cell": "0.1arcmin", "specmode": "cube"},
        {"phasecenter": "ICRS 12:00:01.0 +040.00.10.0"},
        {"phasecenter": "B1950 11h57m26.5 +40d16m42"},
        {"phasecenter": "GALACTIC 159.2984deg 73.2899deg"},
    ],
    ids=["odd", "tiny", "coarse", "ICRS", "B1950", "galactic"],
)
def test_geometry_is_tcleans(small_ms, parameters):
    ours, _ = assert_like_tclean(small_ms, **parameters)
    assert ours.image.max() > 0.5


@pytest.mark.parametrize(
    ("observed", "parameters"),
    [
        ({"fields": [(359.998, -30), (0.002, -30.002)]}, {"phasecenter": 1}),
        ({"fields": [(10, 89.999), (190, 89.999)]}, {}),
        ({"fields": [(10, 89.999)]}, {"phasecenter": "J2000 0deg 90deg"}),
        ({"fields": [(30, 90)]}, {}),
        ({"frame": "B1950"}, {"phasecenter": "J2000 12h02m33.8 39d43m18"}),
    ],
    ids=["across RA 0", "across the pole", "to the pole", "at the pole", "from B1950"],
)
def test_fields_are_rotated_to_one_centre(tmp_path, observed, parameters):
    ours, _ = assert_like_tclean(make_ms(tmp_path / "a.ms", POINT, **observed), **parameters)
    assert ours.image.max() > 0.9


def test_the_rotation_is_exact_over_degrees(tmp_path):
    path = make_ms(tmp_path / "a.ms", POINT, fields=[(180, 40), (184, 37)])
    ours = dirty_of(path, field="1", phasecenter="target", gridder="wgridder")
    assert brightest(ours.image[0]) == (32 - 6, 24 - 4)
    assert ours.image.max() == pytest.approx(1, rel=1e-4)


def test_a_field_that_saw_other_sky_is_warned_of(tmp_path, caplog):
    layout_of(make_ms(tmp_path / "a.ms", fields=[(180, 40), (184, 37)]))
    assert "Field 1 of" in caplog.text


def test_at_large_w_a_source_lands_where_wproject_puts_it(tmp_path):
    source = Source(1.0, 40 * 500, -25 * 500)
    path = make_ms(tmp_path / "a.ms", [source], [Window(1.5e8, 1e6, 1)], extent=300.0)
    geometry = {"imsize": [128, 96], "cell": "500arcsec"}
    ours = dirty_of(path, gridder="wgridder", **geometry)
    theirs = tclean_dirty(path, gridder="wproject", wprojplanes=16, pblimit=-1e-9, **geometry)

    assert brightest(ours.image[0]) == brightest(theirs.image[0]) == (64 - 40, 48 - 25)
    assert ours.image.max() == pytest.approx(1, rel=1e-4)
    assert theirs.image.max() == pytest.approx(1, rel=0.05)
    assert np.abs(ours.psf - theirs.psf).max() < 0.03
    flat = dirty_of(path, **geometry)
    assert flat.image.max() < 0.85
    assert np.abs(flat.psf - theirs.psf).max() > 0.06


def test_the_cell_follows_the_longest_unflagged_baseline(tmp_path):
    path = make_ms(tmp_path / "a.ms")
    lengths = np.hypot(*read_column(path, "UVW")[:2])
    set_cells(path, "FLAG", (..., lengths > 3000), True)
    longest = lengths[lengths <= 3000].max() * 1.6e9 / 299792458

    grid = layout_of(path, cell="", superresolution=2.0).grid

    assert grid.cell == pytest.approx((1 / (4 * longest),) * 2, rel=1e-3)
    assert channels_of(path, cell=grid.cell[0] / ARCSEC)[0].outside == 0


def test_baselines_too_long_for_the_cell_are_left_out_and_counted(small_ms):
    uvw = read_column(small_ms, "UVW")[:2] * 1.6e9 / 299792458
    beyond = (np.abs(uvw) > 0.5 / (8 * ARCSEC)).any(axis=0).mean()
    top = channels_of(small_ms, cell="8arcsec", specmode="mvc", gridder="wgridder")[-1]
    assert 0.1 < top.outside == pytest.approx(beyond)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"cell": "2GHz"}, "cell='2GHz'"),
        ({"cell": "arcsec"}, "cell='arcsec'"),
        ({"cell": "0arcsec"}, "cell='0arcsec' must be above zero"),
        ({"cell": "1deg"}, "cell is too coarse"),
        ({"superresolution": 0}, "superresolution=0"),
        ({"phasecenter": 3}, "has only fields 0 to 0"),
        ({"phasecenter": "MARS"}, "own ephemeris"),
        ({"phasecenter": "J2000 here there"}, "cannot be read"),
        ({"phasecenter": "J3000 12h00m00 40d00m00"}, "frame='J3000'"),
        ({"phasecenter": "J2000 12:00:00 40:00:00"}, "colons as hours"),
    ],
)
def test_bad_geometry_is_named(small_ms, parameters, message):
    with pytest.raises(ParameterError, match=message):
        dirty_of(small_ms, **parameters)
