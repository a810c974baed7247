"""Where the primary beams are centred: after phaseshift, and by the POINTING table."""

import numpy as np
import pytest
from mosaic_ms import CENTRE, GEOMETRY, POINTINGS, make_mosaic, write_pointing_table
from ms_factory import ARCSEC, edit_column, make_ms, open_table
from ms_imaging import layout_of
from task_runs import casatasks, read, run

AIMS = ((5.0, 3.0), (24.0, 0.0), (-16.0, 20.0))
SHIFTED = "J2000 180.005deg -0.003deg"


def pointings_of(vis, **parameters):
    routes = layout_of(vis, **GEOMETRY | parameters).routes
    return np.array([(route.pointing.east, route.pointing.north) for route in routes]) / ARCSEC


def shifted_copy(vis):
    copy = vis.with_name("shifted.ms")
    casatasks().phaseshift(str(vis), str(copy), phasecenter=SHIFTED, datacolumn="data")
    return copy


@pytest.mark.parametrize(
    ("telescope", "frame"),
    [("ALMA", "AZELGEO"), ("ALMA", "AZEL"), ("WSRT", "HADEC"), ("EVLA", "AZELGEO")],
)
def test_local_directions_refer_to_the_antenna_except_at_the_vla(tmp_path, telescope, frame):
    vis = make_mosaic(tmp_path / "a.ms", dishes=(12.0,) * 4, telescope=telescope, times=2)
    edit_column(vis / "ANTENNA", "POSITION", lambda xyz: xyz + 300 * np.arange(1, 5))
    write_pointing_table(vis, AIMS, frame, telescope if telescope == "EVLA" else "")
    np.testing.assert_allclose(pointings_of(vis, usepointing=True), AIMS, atol=0.01)


@pytest.mark.parametrize("gridder", ["wgridder", "mosaic"])
def test_phaseshift_changes_no_flux(tmp_path, gridder):
    vis = make_mosaic(tmp_path / "a.ms", POINTINGS if gridder == "mosaic" else POINTINGS[:1])
    given = GEOMETRY | {"gridder": gridder, "phasecenter": SHIFTED, "niter": 0, "pbcor": True}
    assert not run(vis, tmp_path / "a", **given)["warnings"]
    (warning,) = run(shifted_copy(vis), tmp_path / "b", **given | {"phasecenter": ""})["warnings"]
    assert "centred on DELAY_DIR" in warning
    for suffix in ("pb", "image.pbcor"):
        before, after = (read(tmp_path / name, suffix).pixels for name in "ab")
        np.testing.assert_allclose(after, before, atol=2e-3 * before.max())


def test_a_shifted_mosaic_still_has_several_pointings(tmp_path, caplog):
    layout_of(shifted_copy(make_mosaic(tmp_path / "a.ms", times=2)))
    assert "The data hold 3 pointings" in caplog.text


def test_a_delay_direction_that_was_never_filled_in_is_passed_over(tmp_path, caplog):
    vis = make_ms(tmp_path / "a.ms", fields=[CENTRE], antennas=4, times=2)
    edit_column(vis / "FIELD", "DELAY_DIR", np.zeros_like)
    layout = layout_of(vis)
    assert layout.pointing == layout.centre
    assert "taken to have pointed at the phase centre" in caplog.text

    with open_table(vis / "FIELD", write=True) as table:
        description = table.getcoldesc("DELAY_DIR")
        table.removecols("DELAY_DIR")
        table.addcols({"DELAY_DIR": description})
    assert layout_of(vis).pointing == layout.centre
