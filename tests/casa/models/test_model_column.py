"""Writing the model to MODEL_DATA."""

import os
import shutil
import subprocess
import sys
from contextlib import chdir, closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from ms_factory import (
    REFERENCE_HZ,
    Source,
    Window,
    add_column,
    file_contents,
    make_ms,
    open_table,
    read_column,
)
from ms_imaging import layout_of

from casa_hyperairi.casa.models import model_column
from casa_hyperairi.casa.models.layers import Layer
from casa_hyperairi.casa.models.model_column import check_writable, save_model
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.errors import DataError

POINT = Source(2.0, 12.0, -8.0, -1.0)
MVC = {"specmode": "mvc", "gridder": "wgridder"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    windows = [Window(correlations="XX YY XY YX"), Window(1.6e9, -2e8, correlations="XX YY XY YX")]
    path = tmp_path_factory.mktemp("original") / "a.ms"
    return make_ms(path, [POINT], windows, fields=[(180, 40), (180.01, 40.02)], times=4)


@pytest.fixture
def vis(original, tmp_path):
    return shutil.copytree(original, tmp_path / 'it\'s "ä".ms')


def layers(layout, read_plane):
    extents = zip(layout.axis.lows, layout.axis.highs, strict=True)
    return [Layer(layout, partial(Sky, read_plane(k)), *ends) for k, ends in enumerate(extents)]


def save(vis, scale=1.0, **parameters):
    layout = layout_of(vis, **MVC | parameters)

    def read_plane(channel):
        model = np.zeros((64, 48), np.float32)
        model[32 - 6, 24 - 4] = scale * 2 * REFERENCE_HZ / layout.axis.frequencies[channel]
        return model

    check_writable(layout)
    save_model(layout, layers(layout, read_plane))


def test_the_true_sky_gives_back_the_data_and_no_other_file_changes(vis):
    before = file_contents(vis)
    save(vis)
    np.testing.assert_allclose(read_column(vis, "MODEL_DATA"), read_column(vis, "DATA"), atol=1e-4)
    after = file_contents(vis)
    assert [name for name in before if after[name] != before[name]] == [Path("table.dat")]
    assert len(after) == len(before) + 2


def test_what_is_not_selected_keeps_its_model(vis):
    save(vis, field="0", spw="0:1~2")
    chosen = (read_column(vis, "FIELD_ID") == 0) & (read_column(vis, "DATA_DESC_ID") == 0)
    expected = np.zeros((4, 4, len(chosen)), complex)
    expected[:2] = 1
    expected[:, 1:3, chosen] = read_column(vis, "DATA")[:, 1:3, chosen]
    np.testing.assert_allclose(read_column(vis, "MODEL_DATA"), expected, atol=1e-4)

    save(vis, 3.0, field="0", spw="0:2", stokes="YY")
    expected[1, 2, chosen] *= 3
    np.testing.assert_allclose(read_column(vis, "MODEL_DATA"), expected, atol=3e-4)


def test_windows_of_several_shapes_fill_an_empty_column(tmp_path):
    vis = make_ms(tmp_path / "a.ms", [POINT], [Window(), Window(1.2e9, 2e8, 1, "LL")])
    add_column(vis, "MODEL_DATA", like="DATA")
    save(vis)
    with open_table(vis) as table:
        for row in (0, table.nrows() - 1):
            model, data = (table.getcell(name, row) for name in ("MODEL_DATA", "DATA"))
            np.testing.assert_allclose(model, data, atol=1e-4)


def test_a_table_that_the_user_has_open_sees_the_model(vis):
    with open_table(vis) as table:
        save(vis)
        np.testing.assert_allclose(table.getcol("MODEL_DATA"), table.getcol("DATA"), atol=1e-4)


def test_a_multi_ms_is_read_and_written(vis, tmp_path):
    from casatasks import partition

    plain = shutil.copytree(vis, tmp_path / "plain.ms")
    with chdir(tmp_path):
        partition(str(plain), "multi.ms", separationaxis="spw", numsubms=2, flagbackup=False)
    save(tmp_path / "multi.ms", field="0,1", specmode="cube")
    model, data = (read_column(tmp_path / "multi.ms", name) for name in ("MODEL_DATA", "DATA"))
    np.testing.assert_allclose(model, data, atol=1e-4)


def test_it_is_tcleans_model_and_replaces_a_virtual_one(small_ms, tmp_path):
    from casatasks import tclean, uvsub

    ours, theirs = (shutil.copytree(small_ms, tmp_path / name) for name in ("o.ms", "t.ms"))
    common = {"imsize": [64, 48], "cell": "2arcsec", "specmode": "cube", "restoration": False}
    with chdir(tmp_path):
        tclean("t.ms", imagename="t", niter=20, savemodel="modelcolumn", **common)
        tclean("o.ms", imagename="v", niter=1, savemodel="virtual", **common)
    with open_table(tmp_path / "t.model") as table:
        cube = table.getcell("map", 0)[:, :, 0].astype(np.float32)

    quoted = ours.rename(tmp_path / 'o"1".ms')
    layout = layout_of(quoted, specmode="cube", spw="0")
    save_model(layout, layers(layout, lambda channel: cube[:, :, channel]))
    quoted.rename(ours)
    uvsub(str(ours))

    expected = read_column(theirs, "MODEL_DATA")
    subtracted = read_column(ours, "DATA") - read_column(ours, "CORRECTED_DATA")
    assert np.abs(subtracted - expected).max() < 0.01 * np.abs(expected).max()


def test_a_failure_halfway_changes_nothing(vis, monkeypatch):
    save(vis)
    before, write_part = file_contents(vis), model_column._write_part

    def fill_the_disk(*arguments):
        write_part(*arguments)
        raise OSError(28, os.strerror(28))

    monkeypatch.setattr(model_column, "_write_part", fill_the_disk)
    with pytest.raises(DataError, match="No space left"):
        save(vis, 5.0)
    assert file_contents(vis) == before


KILLED_AT_EACH_STEP = """
import os, signal, sys
from pathlib import Path
from test_model_column import model_column, save

def dying(function):
    def wrapped(*arguments):
        global left
        left -= 1
        if left < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments)
    return wrapped

model_column._write_part, Path.replace = dying(model_column._write_part), dying(Path.replace)
for left, vis in enumerate(sys.argv[1:], 3):
    if not os.fork():
        save(Path(vis), 5.0)
        os._exit(0)
    print(os.wait()[1])
"""


@pytest.mark.parametrize("has_model", [False, True])
def test_a_kill_at_any_step_leaves_the_old_model_or_the_new(vis, tmp_path, has_model):
    if has_model:
        save(vis)
    copies = [shutil.copytree(vis, tmp_path / f"{step}.ms") for step in range(6)]
    command = [sys.executable, "-c", KILLED_AT_EACH_STEP, *copies]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    ends = subprocess.check_output(command, env=environment, cwd=tmp_path, timeout=120).split()
    assert ends == [b"9"] * 5 + [b"0"]

    data, scales = read_column(vis, "DATA"), []
    for path in copies:
        with open_table(path) as table:
            assert np.array_equal(table.getcol("DATA"), data)
            model = table.getcol("MODEL_DATA") if "MODEL_DATA" in table.colnames() else 0 * data
        scales += [scale for scale in (has_model, 5) if np.allclose(model, scale * data, atol=1e-3)]
    assert scales == sorted(scales)
    assert (len(scales), scales[0], scales[-1]) == (6, has_model, 5)

    save(copies[3])
    np.testing.assert_allclose(read_column(copies[3], "MODEL_DATA"), data, atol=1e-4)
    assert not list(copies[3].glob(".*"))


def test_a_read_only_measurement_set_is_refused_early(vis):
    (vis / "table.dat").chmod(0o444)
    with pytest.raises(DataError, match="read-only"):
        check_writable(layout_of(vis))


@pytest.mark.parametrize("left_stale", [False, True])
def test_casa_reads_the_model_of_a_table_that_had_a_sorted_view(small_ms, tmp_path, left_stale):
    from casatasks import gaincal, split

    vis = shutil.copytree(small_ms, tmp_path / "a.ms")
    with closing(load_casatools().ms()) as tool:
        tool.open(str(vis), nomodify=False)
        tool.iterinitold()
    if left_stale:
        add_column(vis, "MODEL_DATA", like="DATA")
    save(vis)
    with open_table(vis) as table:
        assert not {"SORTED_TABLE", "SORT_COLUMNS"} & set(table.keywordnames())
    split(str(vis), str(tmp_path / "b.ms"), datacolumn="model")
    np.testing.assert_array_equal(
        read_column(tmp_path / "b.ms", "DATA"), read_column(vis, "MODEL_DATA")
    )
    gaincal(str(vis), str(tmp_path / "gains"), refant="0")


@pytest.mark.parametrize("write", [False, True])
@pytest.mark.parametrize(
    ("held", "given"), [("link.ms", "a.ms"), ("a.ms", "link.ms"), ("here/a.ms", "link.ms")]
)
def test_a_table_that_is_open_under_another_name_sees_the_model(vis, tmp_path, held, given, write):
    vis = vis.rename(tmp_path / "a.ms")
    (tmp_path / "link.ms").symlink_to(vis)
    (tmp_path / "here").symlink_to(tmp_path)
    with open_table(tmp_path / held, write) as table:
        for scale in (1, 3):
            save(tmp_path / given, scale, specmode="cube", field="0,1")
            model = table.getcol("MODEL_DATA")
            np.testing.assert_allclose(model, scale * table.getcol("DATA"), atol=3e-4)
    np.testing.assert_array_equal(read_column(vis, "MODEL_DATA"), model)
