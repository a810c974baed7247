"""Data with several primary beams, under a gridder that knows only one."""

import pytest
from ms_factory import make_ms, set_cells
from task_runs import run


def warnings_of(vis, folder, **parameters):
    summary = run(vis, folder / "out", niter=0, specmode="mfs", **parameters)
    return [text for text in summary["warnings"] if "gridder='mosaic'" in text]


@pytest.mark.parametrize("apart", [False, True], ids=["in one MS", "in two"])
def test_several_pointings_are_warned_of(tmp_path, apart):
    fields = [(180, 40), (180, 40.2)]
    groups = [[field] for field in fields] if apart else [fields]
    vis = [str(make_ms(tmp_path / f"{n}.ms", fields=group)) for n, group in enumerate(groups)]
    (text,) = warnings_of(vis, tmp_path)
    assert "2 pointings, up to 720 arcsec" in text
    assert not warnings_of(vis[0], tmp_path, field="0")


def test_two_fields_at_one_place_are_one_pointing(tmp_path):
    vis = make_ms(tmp_path / "a.ms", fields=[(180, 40), (180, 40.0001)])
    assert not warnings_of(vis, tmp_path)


def test_mixed_dishes_are_warned_of_where_their_beams_differ(tmp_path):
    vis = make_ms(tmp_path / "a.ms")
    set_cells(vis / "ANTENNA", "DISH_DIAMETER", slice(7, None), 12.0)
    (text,) = warnings_of(vis, tmp_path)
    assert "dish sizes (12, 25 m)" in text
    assert not warnings_of(vis, tmp_path, antenna="0~6&")
    assert not warnings_of(vis, tmp_path, cell="0.01arcsec")
