"""specmode='cubesource', side by side with tclean's."""

import numpy as np
import pytest
from ms_factory import Source, Window, edit_column, make_ms, read_column, set_cells
from ms_imaging import dirty_of, layout_of, tclean_dirty

from casa_hyperairi.casa.setup import data_path, load_casatools
from casa_hyperairi.errors import ParameterError

LINE = np.exp(-0.5 * ((np.arange(24) - 12) / 1.5) ** 2)


def line_from_uranus(path, date):
    """A line at one observed frequency, in channels of 0.4 km/s."""
    window = Window(1.4e9, 2e3, len(LINE), frame="TOPO")
    make_ms(path, [Source()], [window], antennas=6, times=6, date=date)
    edit_column(path, "DATA", lambda data: data * LINE[:, None])
    ephemeris = data_path("ephemerides/JPL-Horizons/Uranus_55197-59214dUTC_J2000.tab")
    tool = load_casatools().ms()
    tool.open(str(path), nomodify=False)
    tool.addephemeris(0, str(ephemeris), "Uranus", 0)
    tool.close()
    for column in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
        edit_column(path / "FIELD", column, np.zeros_like)
    set_cells(path / "FIELD", "TIME", 0, read_column(path, "TIME").min())
    return path


def test_a_planet_s_line_lands_where_tclean_puts_it(tmp_path):
    days = [line_from_uranus(tmp_path / f"{day}.ms", f"2019/03/0{day}") for day in (1, 4)]
    options = {"specmode": "cubesource", "phasecenter": "TRACKFIELD", "imsize": 32}
    ours, theirs = (image(days, **options) for image in (dirty_of, tclean_dirty))
    assert ours.frames[1] == theirs.frames[1] == "REST"
    np.testing.assert_allclose(ours.frequencies, theirs.frequencies, rtol=1e-10)
    assert ours.frequencies[12] - (1.4e9 + 12 * 2e3) > 20 * 2e3  # Uranus recedes at 20 km/s.
    np.testing.assert_allclose(ours.image[:, 16, 16], theirs.image[:, 16, 16], atol=0.01)
    assert 0.5 < ours.image.max() < 0.95


def test_a_fixed_field_has_no_such_frame(small_ms):
    with pytest.raises(ParameterError, match="cubesource' needs an ephemeris"):
        layout_of(small_ms, specmode="cubesource")
