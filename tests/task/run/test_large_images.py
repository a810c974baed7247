"""What the task adds to the engine's insets: checkpoints, ranks, guides and tclean's stops."""

import json
import shutil

import numpy as np
import pytest
from ms_factory import Source, Window, make_ms
from task_runs import read, run
from test_mpi_task import on_ranks

from casa_hyperairi.dropin import tclean

CALL = {"imsize": 1000, "cell": "2arcsec", "specmode": "mvc", "gridder": "standard", "nchan": 2}
CALL |= {"nthreads": 1, "pblimit": -0.01}
SOURCES = [Source(0.2, 101.0, 60.7, -0.7), Source(0.02, 112.0, 66.0)]
NEAR = np.s_[430:465, 515:550]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    array = {"windows": [Window(1.2e9, 2e8, 2)], "antennas": 20, "times": 20, "noise": 0.05}
    vis = str(make_ms(folder / "a.ms", SOURCES, **array))
    return folder, vis, run(vis, folder / "serial", **CALL)


def test_ranks_that_stop_and_go_on_in_an_inset_end_where_one_process_does(made, tmp_path):
    folder, vis, serial = made
    manifest = json.loads((folder / "serial.checkpoint/manifest.json").read_text())
    assert max(manifest["scalars"]["problem"]["inset"]["shape"]) < 400
    call = CALL | {"vis": vis}
    first, second = on_ranks(3, {"./r": call | {"niter": 7}, "r": call}, tmp_path).values()
    assert (first["iterations"], second["iterations"]) == (7, serial["iterations"])
    for suffix in ("model", "residual", "alpha"):
        got, expected = read(tmp_path / "r", suffix), read(folder / "serial", suffix)
        np.testing.assert_array_equal(got.pixels, expected.pixels)


def test_a_checkpoint_of_the_whole_image_goes_on_as_one(made, tmp_path, solved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("casa_hyperairi.task.run.job.takes_insets", lambda *_: False)
        run(made[1], tmp_path / "a", **CALL, niter=1)
    summary = run(made[1], tmp_path / "a", **CALL, niter=2)
    assert solved == [(1000, 1000)] * 2 and summary["iterations"] == 2
    assert not any("afresh" in warning for warning in summary["warnings"])


def test_a_startmodel_and_an_alpha_map_are_cut_to_the_inset(made, tmp_path, solved):
    folder, vis, serial = made
    for suffix in ("model", "alpha"):
        shutil.copytree(folder / f"serial.{suffix}", tmp_path / suffix)
    guides = {"startmodel": str(tmp_path / "model"), "alpha": str(tmp_path / "alpha")}
    summary = run(vis, tmp_path / "a", **CALL, **guides, niter=2)
    assert len(solved) == 1 and max(solved[0]) < 600
    assert summary["residual_peak"] == pytest.approx(serial["residual_peak"], rel=0.2)
    assert read(tmp_path / "a", "model").pixels[NEAR].sum((0, 1)) == pytest.approx(
        serial["flux"], rel=0.03
    )


def test_the_drop_ins_threshold_holds_for_the_whole_residual(made, tmp_path, solved):
    options = {"imsize": 1000, "cell": "2arcsec", "deconvolver": "mtmfs", "pblimit": -0.01}
    tclean(vis=made[1], imagename=str(tmp_path / "a"), niter=1000, threshold="5mJy", **options)
    assert len(solved) == 1 and max(solved[0]) < 400
    assert abs(read(tmp_path / "a", "residual.tt0").pixels).max() < 5e-3


def test_a_run_that_needs_all_pixels_does_not_take_up_an_insets_checkpoint(made, tmp_path, solved):
    run(made[1], tmp_path / "a", **CALL, niter=1)
    run(made[1], tmp_path / "a", **CALL, niter=1, nrealizations=2)
    assert solved[0] != solved[1] == (1000, 1000)
    assert read(tmp_path / "a", "model.error").pixels.any()


def test_the_inset_of_stokes_v_holds_the_emission_of_stokes_i(made, tmp_path, solved):
    run(made[1], tmp_path / "a", **CALL, stokes="IV", niter=3)
    assert len(solved) == 2 and solved[1] != (1000, 1000)
    manifest = json.loads((tmp_path / "a.checkpoint/V/manifest.json").read_text())
    inset = manifest["scalars"]["problem"]["inset"]
    low, sides = np.array(inset["corner"]), np.array(inset["shape"])
    assert (low < (430, 515)).all() and (low + sides > (465, 550)).all()
