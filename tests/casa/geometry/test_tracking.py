"""Fields that move, side by side with tclean's phasecenter='TRACKFIELD'."""

import numpy as np
import pytest
from ms_factory import ARCSEC, Source, edit_column, make_ms, open_table, read_column, set_cells
from ms_imaging import brightest, dirty_of, layout_of, tclean_dirty

from casa_hyperairi.casa.setup import data_path, load_casatools
from casa_hyperairi.errors import DataError

POINT, PIXEL = [Source(1.0, 12.0, -8.0)], (32 - 6, 24 - 4)
DIRECTIONS = ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR")


def uranus(path, date, north_arcsec=0.0):
    """Observe a point that moves with Uranus, through a field to the north of the planet."""
    make_ms(path, [Source(1.0, 12.0, -8.0 - north_arcsec)], date=date)
    ephemeris = data_path("ephemerides/JPL-Horizons/Uranus_55197-59214dUTC_J2000.tab")
    tool = load_casatools().ms()
    tool.open(str(path), nomodify=False)
    tool.addephemeris(0, str(ephemeris), "Uranus", 0)
    tool.close()
    for column in DIRECTIONS:
        set_cells(path / "FIELD", column, (slice(None), 0, 0), [0.0, north_arcsec * ARCSEC])
    set_cells(path / "FIELD", "TIME", 0, read_column(path, "TIME").min())
    return path


def drifting(path, date, dec):
    """Observe a point through a field that moves north by 10 arcsec an hour."""
    make_ms(path, POINT, date=date, fields=[(180.0, dec)])
    with open_table(path / "FIELD", write=True) as table:
        for column in DIRECTIONS:
            terms = np.c_[table.getcell(column, 0), [0.0, 10 * ARCSEC / 3600]]
            table.putcell(column, 0, terms)
    edit_column(path / "FIELD", "NUM_POLY", lambda order: order + 1)
    set_cells(path / "FIELD", "TIME", 0, read_column(path, "TIME").min())
    return path


@pytest.fixture(scope="module")
def first_day(tmp_path_factory):
    return uranus(tmp_path_factory.mktemp("uranus") / "first.ms", "2019/03/01")


@pytest.mark.parametrize("north_arcsec", [0.0, 10.0], ids=["on the planet", "beside it"])
def test_a_planet_on_two_days_is_tracked_as_in_tclean(first_day, tmp_path, caplog, north_arcsec):
    days = [first_day, uranus(tmp_path / "second.ms", "2019/03/03", north_arcsec)]
    ours, theirs = (image(days, phasecenter="TRACKFIELD") for image in (dirty_of, tclean_dirty))
    assert brightest(ours.image[0]) == PIXEL
    assert ours.image.max() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(ours.image, theirs.image, atol=0.01)
    np.testing.assert_allclose(ours.centre, theirs.centre, atol=ARCSEC)
    assert not caplog.text

    np.testing.assert_array_equal(dirty_of(days).image, ours.image)
    assert "an ephemeris. The image follows it" in caplog.text


def test_a_polynomial_is_tracked_and_that_is_said(tmp_path, caplog):
    days = [drifting(tmp_path / f"{n}.ms", f"2020/03/0{n}", 40 + n / 15) for n in (1, 2)]
    ours = dirty_of(days, phasecenter="TRACKFIELD")
    assert brightest(ours.image[0]) == PIXEL
    assert ours.image.max() == pytest.approx(1, abs=1e-3)
    assert not caplog.text
    # tclean cannot follow a polynomial: it holds the sky still, and smears the point.
    assert tclean_dirty(days[0]).image.max() < 0.5

    np.testing.assert_array_equal(dirty_of(days).image, ours.image)
    assert "a polynomial PHASE_DIR. The image follows it" in caplog.text


def test_fixed_fields_among_moving_ones_are_warned_of(first_day, small_ms, caplog):
    layout_of([first_day, small_ms], phasecenter="TRACKFIELD")
    assert "others are fixed" in caplog.text


def test_an_ephemeris_of_other_years_is_refused(tmp_path):
    with pytest.raises(DataError, match="ephemeris does not cover"):
        layout_of(uranus(tmp_path / "early.ms", "2005/03/01"))
