"""Runs that meet earlier products, and runs that fail."""

import logging
import os
import shutil
import signal
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
from ms_factory import Window, edit_column, make_ms
from task_runs import FIELD, contents, python, read, run, tclean

from casa_hyperairi import DataError, HyperAiriError, ParameterError
from casa_hyperairi.casa.images.files import ImageWriter
from casa_hyperairi.casa.ms.tables import open_tables
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.priors.learned.network_file import save_network
from casa_hyperairi.engine.priors.learned.shelf import load_shelf
from casa_hyperairi.task.products.workspace import Workspace


@pytest.fixture(scope="module")
def first_run(small_ms, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    run(small_ms, folder / "a", niter=8, pbcor=True)
    return folder


@pytest.fixture
def earlier(first_run, tmp_path):
    """The name of a copy of a run of eight iterations."""
    return shutil.copytree(first_run, tmp_path / "images") / "a"


def images(imagename):
    files = contents(imagename.parent)
    return {k: v for k, v in files.items() if not k.startswith(("a.checkpoint", "a.partial"))}


def model(imagename):
    return read(imagename, "model").pixels


def test_a_higher_niter_goes_on_to_where_an_unbroken_run_ends(small_ms, earlier, tmp_path, caplog):
    resumed = run(small_ms, earlier, niter=20)
    assert "Going on from iteration 8" in caplog.text
    run(small_ms, tmp_path / "b", niter=20)
    assert resumed["iterations"] == 20
    np.testing.assert_allclose(model(earlier), model(tmp_path / "b"), atol=1e-6)


@pytest.mark.parametrize(
    "change",
    [{"weighting": "uniform"}, {"seed": 1}, {"mask": "circle[[18pix,16pix],9pix]"}],
    ids=str,
)
def test_other_settings_are_noticed_and_start_afresh(small_ms, earlier, tmp_path, change):
    summary = run(small_ms, earlier, niter=3, **change)
    run(small_ms, tmp_path / "b", niter=3, **change)
    assert any("other data or settings" in warning for warning in summary["warnings"])
    np.testing.assert_array_equal(model(earlier), model(tmp_path / "b"))
    assert not Path(f"{earlier}.image.pbcor").exists()


def test_a_shelf_that_is_changed_in_place_starts_afresh(small_ms, tmp_path):
    network, file = load_shelf(None, 3).networks[0], tmp_path / "net.safetensors"
    (tmp_path / "shelf.csv").write_text("1e-4,net.safetensors")

    def starts_afresh(niter):
        summary = run(small_ms, tmp_path / "a", niter=niter, shelf=str(tmp_path))
        return "the checksum of shelf" in str(summary["warnings"])

    save_network(network, file, {})
    assert not starts_afresh(1)
    assert not starts_afresh(2)
    network.head.bias.data += 0.01
    save_network(network, file, {})
    assert starts_afresh(3)


def test_restart_false_takes_tclean_s_next_name(small_ms, earlier):
    before = contents(earlier.parent)
    names = [run(small_ms, earlier, niter=0, restart=False)["imagename"] for _ in range(2)]
    assert names == [f"{earlier}_2", f"{earlier}_3"]
    assert before.items() <= contents(earlier.parent).items()


def test_niter_0_keeps_the_model_and_restores_it_again(small_ms, earlier):
    before, residual = contents(f"{earlier}.model"), read(earlier, "residual").pixels
    neither = {"calcres": False, "calcpsf": False}
    for options in ({}, neither, neither | {"startmodel": f"{earlier}.model"}):
        summary = run(small_ms, earlier, niter=0, restoringbeam="common", pbcor=True, **options)
        assert contents(f"{earlier}.model") == before
        np.testing.assert_allclose(read(earlier, "residual").pixels, residual, atol=1e-4)
        assert len(read(earlier, "image").beams) == 1
        assert {"alpha", "alpha.pbcor", "image.tt0"} <= set(summary["products"])


@pytest.mark.parametrize("switch", ["calcres", "calcpsf"])
def test_there_must_be_something_to_go_on_from(small_ms, earlier, switch):
    assert run(small_ms, earlier, niter=10, **{switch: False})["iterations"] == 10
    with pytest.raises(ParameterError, match=switch):
        run(small_ms, earlier, imsize=32, **{switch: False})


def test_tclean_s_products_under_the_same_name_are_kept(small_ms, tmp_path):
    tclean(small_ms, tmp_path / "a", niter=20)
    clean = model(tmp_path / "a")
    summary = run(small_ms, tmp_path / "a", niter=0)
    assert not model(tmp_path / "a").any()
    np.testing.assert_array_equal(model(tmp_path / "a.tclean"), clean)
    assert any("a.tclean" in warning for warning in summary["warnings"])


def test_unusable_data_leave_nothing(tmp_path):
    flagged = make_ms(tmp_path / "flagged.ms", antennas=4, times=2)
    edit_column(flagged, "FLAG", np.ones_like)
    crossed = make_ms(tmp_path / "crossed.ms", windows=[Window(correlations="XY YX")], times=2)
    for vis, cause in ((tmp_path / "no.ms", "exist"), (flagged, "flagged"), (crossed, "parallel")):
        with pytest.raises(HyperAiriError, match=cause):
            run(vis, tmp_path / "a")
        assert not list(tmp_path.glob("a.*"))


def test_ctrl_c_while_writing_leaves_everything_as_it_was(small_ms, earlier, monkeypatch):
    before, data = images(earlier), contents(small_ms)
    monkeypatch.setattr(ImageWriter, "finish", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        run(small_ms, earlier, niter=10)
    assert images(earlier) == before
    assert contents(small_ms) == data
    assert not Path(f"{earlier}.partial").exists()
    assert not open_tables()


def test_ctrl_c_while_publishing_waits_for_the_last_rename(small_ms, earlier, monkeypatch):
    rename = Path.rename
    monkeypatch.setattr(Path, "rename", lambda *a: (signal.raise_signal(signal.SIGINT), rename(*a)))
    with pytest.raises(KeyboardInterrupt):
        run(small_ms, earlier, niter=0, imsize=32)
    assert {read(earlier, s).pixels.shape[0] for s in ("model", "image", "psf", "pb")} == {32}


def in_a_process(vis, imagename, prelude, **parameters):
    script = f"""
import os, pathlib, resource, signal
from casa_hyperairi import thyperairi
{prelude}
thyperairi(vis={str(vis)!r}, imagename={str(imagename)!r}, **{FIELD | parameters!r})
"""
    return python("-c", script, cwd=imagename.parents[1])


def test_a_kill_while_publishing_is_completed_by_the_next_run(small_ms, earlier):
    prelude = """
rename = pathlib.Path.rename
def rename_or_die(old, new):
    if old.name == 'a.residual':
        os.kill(os.getpid(), signal.SIGKILL)
    return rename(old, new)
pathlib.Path.rename = rename_or_die
"""
    killed = in_a_process(small_ms, earlier, prelude, niter=0, imsize=32)
    assert killed.returncode == -signal.SIGKILL
    assert [read(earlier, s).pixels.shape[0] for s in ("image", "residual")] == [32, 48]
    run(small_ms, earlier, niter=0, imsize=32, calcres=False, calcpsf=False)
    assert read(earlier, "residual").pixels.shape[0] == 32
    assert not Path(f"{earlier}.partial").exists()


def test_a_write_that_the_system_would_refuse_leaves_the_earlier_products(small_ms, earlier):
    before = images(earlier)
    prelude = "resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))"
    failed = in_a_process(small_ms, earlier, prelude, niter=0, imsize=256)
    assert failed.returncode == 1
    assert "File too large. Make room" in failed.stderr
    assert images(earlier) == before


def test_a_disk_too_small_is_refused_at_once(small_ms, earlier, monkeypatch):
    usage = shutil.disk_usage(earlier.parent)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(DataError, match=r"need [\d.]+ MB"):
        run(small_ms, earlier)


def test_a_job_too_large_for_memory_is_refused_with_a_remedy(small_ms, tmp_path):
    with pytest.raises(HyperAiriError, match=r"need about [\d,.]+ GB.*lower imsize to about \d+"):
        run(small_ms, tmp_path / "a", imsize=400_000, cell="0.01arcsec")
    assert not list(tmp_path.iterdir())


def test_two_runs_cannot_share_a_name(small_ms, earlier):
    with Workspace(earlier).claim():
        with pytest.raises(DataError, match="another run"):
            run(small_ms, earlier)
        assert Path(f"{earlier}.partial/new").is_dir()


def test_a_product_that_is_open_or_of_a_later_format_is_left_alone(small_ms, earlier):
    image = load_casatools().image()
    image.open(f"{earlier}.image")
    try:
        with pytest.raises(DataError, match="is open"):
            run(small_ms, earlier)
        image.setmiscinfo({"hyairfmt": 2})
    finally:
        image.done()
    with pytest.raises(DataError, match="format 2"):
        run(small_ms, earlier)


def test_odd_paths_and_a_read_only_ms(small_ms, tmp_path, monkeypatch):
    folder = tmp_path / 'Zoë\'s "M 87" [1]; 100%'
    vis = shutil.copytree(small_ms, folder / "día 1.ms")
    for path in (vis, *vis.rglob("*")):
        path.chmod(0o555)
    data = contents(vis)
    monkeypatch.chdir(folder)
    run(vis.name, "new folder/l'été", niter=2, pbcor=True, mask="circle[[18pix,16pix],9pix]")
    name = folder / "new folder/l'été"
    summary = run(vis, f"{name} 2", niter=0, startmodel=f"{name}.model", mask=f"{name}.mask")
    assert summary["flux"] == pytest.approx(model(name).sum((0, 1)))
    assert contents(vis) == data


def test_calls_leave_no_trace_in_the_process(small_ms, first_run, tmp_path):
    import torch

    def state():
        logger = logging.getLogger("casa_hyperairi")
        return (
            (dict(os.environ), Path.cwd(), signal.getsignal(signal.SIGINT), np.geterr()),
            (list(logger.handlers), logger.level, threading.active_count()),
            (torch.get_num_threads(), torch.is_grad_enabled(), torch.get_rng_state().tolist()),
            (np.random.get_state()[1].tolist(), open_tables(), psutil.Process().num_fds()),
        )

    before = state()
    run(small_ms, tmp_path / "a", niter=2, nthreads=3, mask="circle[[18pix,16pix],9pix]")
    with pytest.raises(DataError):
        run(small_ms, tmp_path / "a", startmodel="missing")
    assert state() == before
