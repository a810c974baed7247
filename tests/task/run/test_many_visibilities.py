"""Data of many channels are averaged as they are read, and everything stays right."""

import json
import shutil

import numpy as np
import pytest
from mpi_launchers import mpich, start
from ms_factory import SOURCES, Source, Window, edit_column, make_ms, read_column
from task_runs import read, run, tclean

from casa_hyperairi.casa.ms import layout
from casa_hyperairi.errors import HyperAiriError, ParameterError

BAND = {"windows": [Window(1.2e9, 1e6, 96)], "noise": 0.3, "antennas": 12, "times": 16}
PLANE = {"specmode": "mfs", "gridder": "wgridder"}
SMALLER = """
from casa_hyperairi.casa.ms import layout, selection
from casa_hyperairi.engine.data import visibilities
from casa_hyperairi.task.run import planning
layout.FEWEST_VISIBILITIES = selection._VALUES_PER_CHUNK = 1
selection._FEWEST_ROWS_PER_CHUNK = 50
visibilities.batch_size = planning.batch_size = lambda grid: 100
"""
CALLS = """
import json, sys
from casa_hyperairi import thyperairi
from casa_hyperairi.casa.ms.rows import RowReader
from casa_hyperairi.engine.uncertainty.draws import Reobserver
from casa_hyperairi.parallel.world import world

def counted(owner, name):
    method, calls = getattr(owner, name), []
    setattr(owner, name, lambda *args: calls.append(1) or method(*args))
    return calls

work, done = [counted(RowReader, "cells"), counted(Reobserver, "image")], {}
for name, parameters in json.loads(sys.argv[1]).items():
    thyperairi(imagename=f"{name}-{world().size}", parallel=True, **parameters)
    done[name] = world().gather([len(calls) for calls in work])
    [calls.clear() for calls in work]
if world().rank == 0:
    json.dump(done, open(f"work-{world().size}.json", "w"))
"""


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr(layout, "FEWEST_VISIBILITIES", 1)


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    return make_ms(tmp_path_factory.mktemp("many") / "many.ms", **BAND)


def both(vis, folder, caplog, **parameters):
    """Return the summary with averaging, whose images must be those without."""
    run(vis, folder / "all", **PLANE | parameters, averaging=False)
    assert "Averaging" not in caplog.text
    summary = run(vis, folder / "few", **PLANE | parameters)
    assert "Averaging over channels leaves" in caplog.text
    ours, theirs = (read(folder / name, "image").pixels for name in ("few", "all"))
    assert abs(ours - theirs).max() < read(folder / "all", "residual").pixels.std()
    return summary


@pytest.mark.parametrize(
    "options",
    [{"specmode": "mfs"}, {"nchan": 2, "width": 48, "perchanweightdensity": False}],
)
def test_the_psf_and_the_sum_of_weights_stay_tcleans(vis, tmp_path, caplog, options):
    options |= {"weighting": "briggs", "robust": 0.0, "niter": 0}
    run(vis, tmp_path / "few", **options)
    assert "Averaging over channels leaves" in caplog.text
    run(vis, tmp_path / "all", **options, averaging=False)
    tclean(vis, tmp_path / "clean", **options)
    for suffix in "psf", "sumwt", "residual":
        ours, plain, theirs = (read(tmp_path / n, suffix).pixels for n in ("few", "all", "clean"))
        assert abs(ours - plain).max() < 1e-4 * plain.max()
        assert abs(ours - theirs).max() < (1e-4 if suffix == "sumwt" else 1e-2) * theirs.max()


def test_wild_samples_and_a_bad_channel_are_still_found(vis, tmp_path, caplog):
    spoilt, rng = shutil.copytree(vis, tmp_path / "spoilt.ms"), np.random.default_rng(0)
    size = 100.0 * (rng.random(read_column(vis, "DATA").shape[1:]) < 0.002)
    size[40] = 10
    edit_column(spoilt, "DATA", lambda d: d + size * np.exp(2j * np.pi * rng.random(size.shape)))
    (warning,) = both(spoilt, tmp_path, caplog)["warnings"]
    assert f"spw 0:40; {np.count_nonzero(size == 100)} wild samples" in warning


def test_gains_are_still_solved(vis, tmp_path, caplog):
    spoilt = shutil.copytree(vis, tmp_path / "spoilt.ms")
    slots = np.unique(read_column(vis, "TIME"), return_inverse=True)[1]
    phases = np.random.default_rng(0).normal(0, 0.3, (12, 16))
    first, second = (phases[read_column(vis, f"ANTENNA{n}"), slots] for n in (1, 2))
    edit_column(spoilt, "DATA", lambda data: data * np.exp(1j * (first - second)))
    assert "selfcal" in both(spoilt, tmp_path, caplog, selfcal="p")["safeguards"]


def test_a_source_outside_has_the_data_read_again_and_a_rerun_knows(tmp_path, caplog):
    vis = make_ms(tmp_path / "far.ms", [*SOURCES, Source(1.0, 150.0, 60.0)], **BAND)
    first = both(vis, tmp_path, caplog)
    assert "outside" in first["safeguards"] and "Reading again" in caplog.text
    residual = read(tmp_path / "few", "residual").pixels
    caplog.clear()
    run(vis, tmp_path / "few", **PLANE)
    assert f"Going on from iteration {first['iterations']} " in caplog.text
    run(vis, tmp_path / "few", **PLANE, niter=0)
    assert abs(read(tmp_path / "few", "residual").pixels - residual).max() < residual.std()


def test_the_stages_add_up_and_memory_is_a_budget(vis, tmp_path):
    seconds = run(vis, tmp_path / "a", **PLANE, niter=3, nthreads=2, memory="2 GiB")["seconds"]
    assert min(seconds.values()) >= 0
    assert sum(seconds.values()) == pytest.approx(2 * seconds["total"])
    with pytest.raises(HyperAiriError, match=r"0\.90 GB is allowed by the parameter memory"):
        run(vis, tmp_path / "b", **PLANE, imsize=4000, memory=0.9)
    for wrong in "8 parsecs", "-1GB", 0:
        with pytest.raises(ParameterError, match=r"memory=.* such as '8GB'"):
            run(vis, tmp_path / "b", memory=wrong)


def test_ranks_share_the_rows_of_any_planes_and_the_draws_of_one(vis, tmp_path):
    common = {"vis": str(vis), "imsize": 48, "cell": "2arcsec", "nthreads": 1, "niter": 14}
    calls = {
        "one": common | {"specmode": "mfs", "nrealizations": 4},
        "two": common | {"specmode": "mvc", "nchan": 2, "weighting": "briggs"},
    }
    for ranks in 1, 2:
        done = start(mpich(ranks), "-c", SMALLER + CALLS, json.dumps(calls), cwd=tmp_path)
        assert done.returncode == 0, done.stdout
    alone, shared = (json.loads((tmp_path / f"work-{n}.json").read_text()) for n in (1, 2))
    assert alone == {"one": [[22, 4]], "two": [[22, 0]]}
    assert shared == {"one": [[11, 2]] * 2, "two": [[11, 0]] * 2}
    for name, suffix in ("one", "model"), ("one", "sharp.error"), ("two", "model"):
        serial, parallel = (read(tmp_path / f"{name}-{n}", suffix).pixels for n in (1, 2))
        np.testing.assert_array_equal(parallel, serial)
