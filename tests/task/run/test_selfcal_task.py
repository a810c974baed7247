"""Self-calibration and bad data on real MeasurementSets, checked by CASA's own tasks."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi_launchers import mpich, start
from ms_factory import SOURCES, Source, Window, edit_column, make_ms, read_column
from pages import Page
from polarised_ms import CIRCULAR, POINTS, make_polarised_ms

from casa_hyperairi import thyperairi
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.ms.layout import survey
from casa_hyperairi.casa.ms.planes import read_planes
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.task.call.settings import parse_settings

IMAGE = {"imsize": 48, "cell": "2arcsec", "nchan": 2, "weighting": "briggs", "nthreads": 1}
WINDOWS = tuple(Window(start, 5e7, 4, CIRCULAR) for start in (1.2e9, 1.45e9))


def spoil(vis, seed=0, windows=WINDOWS):
    """Give the data delays that wander, amplitudes, and a phase between the hands."""
    rng, slot = (
        np.random.default_rng(seed),
        np.unique(read_column(vis, "TIME"), return_inverse=True)[1],
    )
    ends = [read_column(vis, f"ANTENNA{n}") for n in (1, 2)]
    shape = ends[1].max() + 1, slot.max() + 1
    ratio = np.array([w.frequencies for w in windows])[read_column(vis, "DATA_DESC_ID")].T / 1.4e9
    phase, size, hand = (
        rng.normal(0, 0.4, shape),
        rng.normal(0, 0.04, shape),
        rng.normal(0, 0.1, shape[0]),
    )
    hands = np.array([hand - hand.mean(), hand.mean() - hand])
    left, right = (
        np.exp(size[end, slot] + 1j * (phase[end, slot] * ratio + hands[:, None, end]))
        for end in ends
    )
    pairs = ([0, 0, 1, 1], [0, 1, 0, 1]) if "RL" in windows[0].correlations else ([0, 1], [0, 1])
    edit_column(vis, "DATA", lambda data: data * left[pairs[0]] * right[pairs[1]].conj())
    return str(vis)


def residual_ratio(figures):
    return max(np.divide(figures["residual_rms"], figures["rms"]))


def cube(summary, suffix):
    return Product.open(summary["products"][suffix]).cube()


@pytest.fixture(scope="module")
def spoilt(tmp_path_factory):
    folder = tmp_path_factory.mktemp("selfcal")
    return spoil(
        make_polarised_ms(
            folder / "a.ms",
            [replace(p, rotation=0, source=replace(p.source, alpha=0)) for p in POINTS],
            WINDOWS,
            noise=0.05,
            antennas=12,
        )
    )


@pytest.fixture(scope="module")
def solved(spoilt):
    given = {"selfcal": "auto", "refant": "nowhere,3", "stokes": "IQUV", "report": True}
    return thyperairi(vis=spoilt, imagename=f"{spoilt}.out", **IMAGE, **given)


def test_every_stokes_reaches_the_noise_and_keeps_its_polarisation(solved):
    parts = solved["by_stokes"]
    assert max(map(residual_ratio, parts.values())) < 1.5
    # Gain errors had made the noise seem several times as strong.
    np.testing.assert_allclose(parts["I"]["rms"], parts["Q"]["rms"], rtol=0.3)
    linear = np.hypot(parts["Q"]["flux"], parts["U"]["flux"])
    np.testing.assert_allclose(linear / -np.array(parts["V"]["flux"]), 3, rtol=0.1)
    assert "Self-calibration" in Page(solved["products"]["report.html"]).text


def test_applycal_gives_the_data_that_the_task_imaged(spoilt, solved, tmp_path):
    from casatasks import applycal

    vis = str(shutil.copytree(spoilt, tmp_path / "copy.ms"))
    applycal(vis=vis, **solved["applycal"], flagbackup=False)
    manifest = json.loads(Path(f"{solved['imagename']}.checkpoint/manifest.json").read_text())
    gains = Gains.restored(manifest["scalars"]["problem"]["correction"][1])
    raw, applied = (
        survey(parse_settings(solved["parameters"] | {"vis": [name]}).request)
        for name in (spoilt, vis)
    )
    for stokes in "IQUV":
        layouts = replace(raw, gains=gains).for_stokes(stokes), applied.for_stokes(stokes)
        ours, theirs = (read_planes(x, x.rising, solve=False).channels[1].dirty for x in layouts)
        np.testing.assert_allclose(ours, theirs, atol=2e-5)
    assert not read_column(vis, "FLAG").any()
    table = solved["applycal"]["gaintable"][0]
    reference = read_column(table, "CPARAM")[:, 0, read_column(table, "ANTENNA1") == 3]
    assert abs(np.angle(reference.prod(axis=0))).max() < 1e-5


def test_gains_from_one_window_serve_another(spoilt, tmp_path):
    from casatasks import applycal

    vis = str(shutil.copytree(spoilt, tmp_path / "copy.ms"))
    first = thyperairi(vis=vis, imagename=str(tmp_path / "a"), spw="0", selfcal="auto", **IMAGE)
    applycal(vis=vis, **first["applycal"], flagbackup=False)
    line = thyperairi(vis=vis, imagename=str(tmp_path / "b"), spw="1", **IMAGE)
    assert residual_ratio(line) < 2


def test_ranks_equal_serial_and_a_finished_run_keeps_its_gains(spoilt, tmp_path):
    given = IMAGE | {"vis": spoilt, "selfcal": "p"}
    serial = thyperairi(**given, imagename=str(tmp_path / "serial"))
    words = [f"{key}={value!r}" for key, value in given.items()]
    words += ["imagename=ranks", "parallel=True"]
    job = start(mpich(3), "-m", "casa_hyperairi", "image", *words, cwd=tmp_path)
    assert job.returncode == 0, job.stdout
    np.testing.assert_array_equal(
        Product.open(tmp_path / "ranks.model").cube(), cube(serial, "model")
    )
    resumed = thyperairi(**given, imagename=str(tmp_path / "serial"))
    assert resumed["selfcal"] == serial["selfcal"] and "selfcal" not in resumed["seconds"]
    assert (tmp_path / "serial.selfcal_1" / "0.G").is_dir()


def test_a_list_of_measurementsets_with_an_outlier_field(tmp_path):
    sources, windows = (*SOURCES, Source(0.8, 0, 300)), (Window(1.3e9, 5e7, 2),)
    made = (make_ms(tmp_path / f"{n}.ms", sources, windows, 0.02, seed=n) for n in (0, 1))
    files = [spoil(vis, n, windows) for n, vis in enumerate(made)]
    (tmp_path / "outliers").write_text(
        f"imagename={tmp_path}/far\nimsize=[32,32]\nphasecenter=J2000 12h00m00 +40d05m00\n"
    )
    given = IMAGE | {"outlierfile": str(tmp_path / "outliers"), "nchan": 1, "selfcal": "auto"}
    summary = thyperairi(vis=files, imagename=str(tmp_path / "out"), **given)
    (outlier,) = summary["outliers"]
    assert max(residual_ratio(summary), residual_ratio(outlier)) < 2
    assert outlier["flux"][0] == pytest.approx(0.8, rel=0.03)
    assert len(summary["applycal"]) == 2 and "applycal" not in outlier


def test_tables_of_ones_are_written_when_nothing_is_solved(small_ms, tmp_path):
    from casatasks import applycal

    vis = str(shutil.copytree(small_ms, tmp_path / "copy.ms"))
    summary = thyperairi(vis=vis, imagename=str(tmp_path / "out"), selfcal="auto", **IMAGE)
    applycal(vis=vis, **summary["applycal"], flagbackup=False)
    np.testing.assert_array_equal(read_column(vis, "CORRECTED_DATA"), read_column(vis, "DATA"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"antenna": "0&1"}, "at least 3 antennas"),
        ({"solint": "a while"}, "solint='a while'"),
        ({"refant": "ea99"}, "refant='ea99'"),
        ({"stokes": "QU"}, "stokes='QU'"),
    ],
)
def test_impossible_requests_are_refused_before_anything_is_written(
    spoilt, tmp_path, changes, words
):
    with pytest.raises(ParameterError, match=words):
        thyperairi(vis=spoilt, imagename=str(tmp_path / "out"), selfcal="auto", **changes)
    assert not list(tmp_path.iterdir())


def test_the_calls_of_flagdata_remove_what_the_run_left_out(tmp_path):
    from casatasks import flagdata

    vis = make_ms(tmp_path / "a.ms", noise=0.02, antennas=12, windows=(Window(1.3e9, 1e6, 6),))
    slot = np.unique(read_column(vis, "TIME"), return_inverse=True)[1]
    bad, ends = np.zeros((6, len(slot)), bool), [read_column(vis, f"ANTENNA{n}") for n in (1, 2)]
    bad[:, np.any(np.equal(ends, 5), axis=0) & (slot >= 4) & (slot <= 6)] = bad[3] = bad[0, 11] = (
        True
    )
    junk = 3 * np.exp(2j * np.pi * np.random.default_rng(0).random(bad.shape))
    edit_column(vis, "DATA", lambda data: data + bad * junk)
    given = IMAGE | {"nchan": 1, "savemodel": "modelcolumn"}
    summary = thyperairi(vis=str(vis), imagename=str(tmp_path / "out"), **given)
    assert residual_ratio(summary) < 1.2 and not read_column(vis, "FLAG").any()
    assert f"antenna {read_column(vis / 'ANTENNA', 'NAME')[5]} in scan 1" in summary["warnings"][0]
    for call in summary["flagdata"]:
        flagdata(**call, flagbackup=False)
    np.testing.assert_array_equal(read_column(vis, "FLAG").any(axis=0), bad)


def test_an_automatic_mask_keeps_the_model_off_empty_sky(spoilt, tmp_path):
    given = IMAGE | {"usemask": "auto-multithresh", "nchan": 1}
    summary = thyperairi(vis=spoilt, imagename=str(tmp_path / "out"), **given)
    mask, model = cube(summary, "mask") > 0, cube(summary, "model")
    assert 0 < mask.mean() < 0.3 and abs(model[~mask]).sum() < 1e-3 * model.sum()
