"""The ways in which real MeasurementSets break imagers, each on a small one."""

import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from ms_factory import (
    Source,
    Window,
    add_column,
    edit_column,
    file_contents,
    make_ms,
    open_table,
    read_column,
    set_cells,
)
from ms_imaging import assert_like_tclean, brightest, channels_of, dirty_of, layout_of

from casa_hyperairi.casa.ms import selection
from casa_hyperairi.casa.ms.planes import read_planes
from casa_hyperairi.casa.setup import data_path, load_casatools
from casa_hyperairi.errors import DataError

POINT = [Source(1.0, 12.0, -8.0)]
MVC = {"specmode": "mvc"}


@pytest.fixture
def copy(small_ms, tmp_path):
    return shutil.copytree(small_ms, tmp_path / "copy.ms")


def assert_same(first, second):
    np.testing.assert_allclose(first.image, second.image, atol=2e-5)
    np.testing.assert_allclose(first.psf, second.psf, atol=2e-5)
    np.testing.assert_allclose(first.sumwt, second.sumwt, rtol=1e-6)
    np.testing.assert_allclose(first.frequencies, second.frequencies, rtol=1e-12)


def assert_is_the_point(dirty):
    for image in dirty.image:
        assert brightest(image) == (32 - 6, 24 - 4)
        assert image.max() == pytest.approx(1, rel=1e-3)


def test_falling_and_overlapping_windows_are_binned_by_frequency(tmp_path):
    rising = make_ms(tmp_path / "rising.ms", windows=[Window(), Window(1.2e9, 2e8, 2)])
    mixed = make_ms(tmp_path / "mixed.ms", windows=[Window(1.4e9, -2e8, 2), Window(1.6e9, -2e8)])
    ours = dirty_of(mixed, **MVC)
    assert_same(ours, dirty_of(rising, **MVC))
    assert list(ours.sumwt / 1080) == [1, 2, 2, 1]


def test_rows_are_read_by_data_description_and_unused_ones_are_not(tmp_path):
    windows = [Window(1e9, 1e8, 3), Window(1.6e9, 1e8, 1, "XX XY YX YY")]
    path = make_ms(tmp_path / "a.ms", windows=windows)
    before = dirty_of(path, **MVC)
    with open_table(path / "DATA_DESCRIPTION", write=True) as table:
        table.addrows(2)
        table.putcol("SPECTRAL_WINDOW_ID", [1, 0, 1, 0])
        table.putcol("POLARIZATION_ID", [0, 1, 1, 0])
    edit_column(path, "DATA_DESC_ID", lambda ids: 3 - ids)
    assert_same(dirty_of(path, **MVC), before)
    assert dirty_of(path, spw="1").frequencies == pytest.approx([1.6e9])


def test_a_wholly_flagged_band_is_a_blank_channel_with_no_plane(copy, caplog):
    set_cells(copy, "FLAG", (slice(None), 1), True)
    reading = read_planes(layout_of(copy, weighting="briggs", **MVC), range(4))
    blank = reading.channels[1]
    assert [plane.index for plane in reading.planes] == [0, 2, 3]
    assert (blank.blank, blank.sumwt, blank.beam) == (True, 0, None)
    assert not blank.psf.any()
    assert not blank.residual(np.ones((64, 48), np.float32)).any()
    assert "no usable data in planes [1]" in caplog.text


@pytest.mark.parametrize("specmode", ["mvc", "cube"])
def test_bad_values_are_dropped_as_if_flagged_and_counted(copy, tmp_path, caplog, specmode):
    set_cells(copy, "FLAG", (..., slice(0, 20)), True)
    flagged = shutil.copytree(copy, tmp_path / "flagged.ms")
    set_cells(flagged, "FLAG", (..., slice(20, 27)), True)
    for column in ("DATA", "WEIGHT", "UVW"):
        set_cells(copy, column, (..., slice(0, 20)), np.nan)
    for row, value in enumerate([np.nan, np.inf, 0], 20):
        set_cells(copy, "DATA", (row % 2, ..., row), value)
    for row, value in enumerate([np.nan, -1, 0], 23):
        set_cells(copy, "WEIGHT", (0, row), value)
    set_cells(copy, "UVW", (0, 26), np.inf)

    parameters = {"specmode": specmode, "weighting": "briggs", "solve": True}
    spoilt, clean = channels_of(copy, **parameters), channels_of(flagged, **parameters)

    assert caplog.text.count("Dropped") == caplog.text.count("Dropped 28 unflagged") == 1
    for one, other in zip(spoilt, clean, strict=True):
        np.testing.assert_array_equal(one.dirty, other.dirty)
        assert one.plane.noise == pytest.approx(other.plane.noise, rel=0.1)


def test_an_empty_weight_spectrum_and_sigma_are_passed_over(copy, small_ms):
    add_column(copy, "WEIGHT_SPECTRUM", like="FLAG", valueType="float")
    add_column(copy, "CORRECTED_DATA", like="DATA", change=np.conj)
    set_cells(copy, "SIGMA", (..., slice(0, 200)), 9.0)
    assert_same(assert_like_tclean(copy, datacolumn="data")[0], dirty_of(small_ms))


def test_a_filled_weight_spectrum_is_used(copy):
    def weights(flags):
        return np.random.default_rng(0).uniform(0.1, 3, flags.shape)

    add_column(copy, "WEIGHT_SPECTRUM", like="FLAG", change=weights, valueType="float")
    assert_like_tclean(copy)


@pytest.mark.parametrize(
    "correlations", [["LL"], ["I"], ["RR", "LL"], ["XX YY XY YX"], ["XY YY"], ["RR LL", "RL LR"]]
)
def test_any_set_and_order_of_hands_gives_stokes_i(tmp_path, correlations):
    path = make_ms(tmp_path / "a.ms", POINT, [Window(correlations=c) for c in correlations])
    dirty = dirty_of(path, **MVC)
    hands = sum(name[0] == name[-1] for name in " ".join(correlations).split())
    assert_is_the_point(dirty)
    assert list(dirty.sumwt) == [540 * hands] * 4


def test_autocorrelations_are_dropped(tmp_path):
    path = make_ms(tmp_path / "a.ms", POINT, autocorrelations=True)
    own = read_column(path, "ANTENNA1") == read_column(path, "ANTENNA2")
    set_cells(path, "DATA", (..., own), 1e4)
    set_cells(path, "UVW", (..., own), 1.0)
    assert own.any()
    assert_is_the_point(dirty_of(path))
    with pytest.raises(DataError, match="only autocorrelations"):
        dirty_of(path, antenna="*&&&")


def test_rows_in_any_order_and_any_chunks_give_the_same_image(small_ms, tmp_path, monkeypatch):
    with open_table(small_ms) as table:
        shuffled = table.selectrows(np.random.default_rng(0).permutation(table.nrows()))
        shuffled.copy(str(tmp_path / "shuffled.ms"), deep=True).close()
        shuffled.close()
    whole = channels_of(small_ms, weighting="briggs", **MVC)
    monkeypatch.setattr(selection, "_VALUES_PER_CHUNK", 1)
    monkeypatch.setattr(selection, "_FEWEST_ROWS_PER_CHUNK", 37)
    chunked = channels_of(tmp_path / "shuffled.ms", weighting="briggs", **MVC)
    for one, other in zip(whole, chunked, strict=True):
        np.testing.assert_allclose(one.dirty, other.dirty, atol=1e-5)
        assert one.rms == pytest.approx(other.rms, rel=1e-5)


def test_a_table_that_refers_to_anothers_rows_is_selected_from(small_ms, tmp_path):
    with open_table(small_ms) as table:
        table.query("ANTENNA1 < 3", str(tmp_path / "some.ms"), sortlist="ANTENNA2").close()
    ours = dirty_of(tmp_path / "some.ms", specmode="cube", antenna="1&*")
    assert_same(ours, dirty_of(small_ms, specmode="cube", antenna="1&*"))


def test_a_frame_that_is_not_set_is_topocentric_and_bars_only_cubes(copy):
    set_cells(copy / "SPECTRAL_WINDOW", "MEAS_FREQ_REF", 0, 5)
    topocentric = dirty_of(copy, **MVC)
    set_cells(copy / "SPECTRAL_WINDOW", "MEAS_FREQ_REF", 0, 10922)
    assert_same(dirty_of(copy, **MVC), topocentric)
    with pytest.raises(DataError, match="MEAS_FREQ_REF"):
        dirty_of(copy, specmode="cube")


def test_an_unknown_telescope_is_placed_by_its_antennas(tmp_path):
    windows = [Window(frame="TOPO")]
    known, unknown = (
        dirty_of(make_ms(tmp_path / name, POINT, windows, telescope=name), **MVC)
        for name in ("VLA", "NEW")
    )
    assert_is_the_point(unknown)
    np.testing.assert_allclose(unknown.frequencies, known.frequencies, rtol=1e-8)


@contextmanager
def locked_by_another_process(path):
    script = (
        "import fcntl, sys\n"
        "files = [open(name, 'r+b') for name in sys.argv[1:]]\n"
        "for file in files: fcntl.lockf(file, fcntl.LOCK_EX, 1, 0)\n"
        "print(flush=True)\n"
        "import select; select.select([sys.stdin], [], [], 60)"
    )
    command = [sys.executable, "-c", script, *path.rglob("table.lock")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        yield holder


def test_a_locked_measurement_set_is_read_without_waiting(copy):
    with locked_by_another_process(copy) as holder:
        dirty_of(copy, field="0", **MVC)
        dirty_of(copy, specmode="cube")
        assert holder.poll() is None


def test_reading_changes_no_byte_and_leaves_no_table_open(small_ms, tmp_path):
    path = shutil.copytree(small_ms, tmp_path / "an 'odd' \"näme\" [1].ms")
    for entry in (path, *path.rglob("*")):
        entry.chmod(entry.stat().st_mode & ~0o222)
    before, expected = file_contents(path), dirty_of(small_ms, specmode="cube")
    tables = list(load_casatools().table().showcache(False))

    assert_same(dirty_of(path, specmode="cube", field="target"), expected)
    with pytest.raises(DataError):
        dirty_of(path, stokes="XX")

    assert file_contents(path) == before
    assert list(load_casatools().table().showcache(False)) == tables


def test_a_table_that_the_user_has_open_stays_writable(copy):
    with open_table(copy, write=True) as table:
        dirty_of(copy, specmode="cube")
        table.putcell("FLAG_ROW", 0, True)
        assert dirty_of(copy).sumwt == pytest.approx(539 * 8 / 0.05**2)


def test_dysco_compression_is_named(copy):
    description = copy / "table.dat"
    description.write_bytes(
        description.read_bytes().replace(b"TiledShapeStMan", b"DyscoStMan.test")
    )
    with pytest.raises(DataError, match="compressed with Dysco"):
        dirty_of(copy)


def test_what_is_not_a_measurement_set_is_named(copy, tmp_path):
    (tmp_path / "file.uvfits").write_text("SIMPLE")
    for path, message in [
        (tmp_path / "missing.ms", "missing.ms does not exist"),
        (tmp_path / "file.uvfits", "importuvfits"),
        (tmp_path, "is not a MeasurementSet"),
        (copy / "ANTENNA", "is not a MeasurementSet: it has no UVW"),
    ]:
        with pytest.raises(DataError, match=message):
            dirty_of(path)
    shutil.rmtree(copy / "SPECTRAL_WINDOW")
    with pytest.raises(DataError, match=r"damaged.*SPECTRAL_WINDOW"):
        dirty_of(copy)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("FLAG", True, "are flagged"),
        ("FLAG_ROW", True, "are flagged"),
        ("DATA", 0, "exactly zero"),
        ("UVW", 0, "UVW"),
    ],
)
@pytest.mark.parametrize("cell", ["2arcsec", ""])
def test_nothing_to_image_is_named(copy, column, value, message, cell):
    set_cells(copy, column, ..., value)
    with pytest.raises(DataError, match=message):
        dirty_of(copy, cell=cell)


def test_no_parallel_hands_is_named(tmp_path):
    with pytest.raises(DataError, match=r"no parallel-hand.*hold only XY"):
        dirty_of(make_ms(tmp_path / "a.ms", windows=[Window(correlations="XY")]))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("3C273XC1", {"cell": "0.6arcsec", "weighting": "briggs"}),
        ("NGC5921", {"cell": "15arcsec", "specmode": "cube", "field": "2", "spw": "0:30~33"}),
        ("3DDAT", {"cell": "25arcsec", "spw": "0:5"}),
    ],
)
def test_casas_demonstration_data_image_as_in_tclean(tmp_path, name, parameters):
    tool = load_casatools().ms()
    tool.fromfits(str(tmp_path / "demo.ms"), str(data_path(f"demo/{name}.fits")))
    tool.close()
    assert_like_tclean(tmp_path / "demo.ms", **parameters)
