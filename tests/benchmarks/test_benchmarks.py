"""The benchmarks' own machinery. No test here depends on how fast anything is."""

import importlib
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


def test_the_peak_memory_leaves_out_the_parents(load, tmp_path):
    ballast = np.ones(400_000_000, np.uint8)
    cost = load("process").measure([sys.executable, "-c", "b'x' * 100_000_000"], tmp_path)
    assert cost["finished"]
    assert 0.1 < cost["peak_gb"] < ballast.nbytes / 2e9


def test_a_process_over_its_limit_is_stopped_and_a_failed_one_is_quoted(load, tmp_path):
    measure = load("process").measure
    sleeper = [sys.executable, "-c", "import time; time.sleep(600)"]
    assert not measure(sleeper, tmp_path, limit=0.1)["finished"]
    with pytest.raises(SystemExit, match="ZeroDivisionError"):
        measure([sys.executable, "-c", "1 / 0"], tmp_path)


def test_a_result_is_measured_again_only_for_other_inputs(load, tmp_path):
    ledger, values = load("ledger").Ledger, iter(range(9))

    def result(inputs, again=False):
        return ledger(tmp_path, again).result("a", inputs, lambda _: {"n": next(values)})["n"]

    assert [result(1), result(2), result(1), result(1, again=True), result(1)] == [0, 1, 0, 2, 2]


def test_peers_scores_a_run_and_gives_a_stopped_peer_as_a_bound(load, case, tmp_path, capsys):
    options = ["--imagers", "hyperairi", "tclean", "--limit", "0.1", "--set", "niter=5"]
    ours, peer = load("peers").main([str(tmp_path), str(case.folder), *options])
    assert ours["iterations"] == 5
    assert ours["snr"] > 0
    assert {"reading", "gridding", "fft", "denoiser", "writing"} <= set(ours["stages"])
    assert "snr" not in peer
    assert f"| tclean |  |  |  |  |  | > {peer['seconds']:.1f} |" in capsys.readouterr().out


def test_everyday_prints_a_row_for_a_scene(load, tmp_path, capsys):
    options = ["--scenes", "sparse", "--set", "deconvolver=usara", "--set", "nthreads=1"]
    (result,) = load("everyday").main([str(tmp_path), *options])["sparse"]
    assert result["beam"] > 15 and result["flux"] == pytest.approx(1, abs=0.1)
    assert f"| sparse | {result['beam']:.1f} |" in capsys.readouterr().out


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
def test_the_headline_scores_three_models_draws_them_and_resumes(
    load, simulation, tmp_path, capsys, monkeypatch
):
    script = load("headline")
    small = replace(script.SCENES["galaxy"], simulation=replace(simulation, nchan=1, configs="b"))
    monkeypatch.setitem(script.SCENES, "galaxy", small)
    argv = [str(tmp_path), "--scenes", "galaxy", "--picture", str(tmp_path / "picture.png")]
    runs = script.main(argv)["galaxy"]
    for run in runs.values():
        assert run["beam"] > 15 and run["sharp"] > 5 and run["flux"] == pytest.approx(1, abs=0.25)
    assert " / ".join(f"{run['flux']:.2f}" for run in runs.values()) in capsys.readouterr().out
    assert (tmp_path / "picture.png").exists()
    monkeypatch.setattr(script.imagers, "measure", None)
    assert script.main(argv)["galaxy"] == runs


def test_safeguards_reads_once_leaves_out_what_acted_and_resumes(
    load, small_ms, tmp_path, monkeypatch
):
    script, counts = load("safeguards"), []
    read = script.read_planes

    def counted(*arguments, **options):
        reading = read(*arguments, **options)
        counts.append(sum(channel.sumwt for channel in reading.channels))
        return reading

    monkeypatch.setattr(script, "read_planes", counted)
    given = f"vis={small_ms} imsize=32 cell=2arcsec nchan=2 nthreads=1 niter=14"
    argv = [str(tmp_path), "--scenes", "--observation", given]
    runs = script.main(argv)["small"]
    assert set(runs) == {"all", *runs["all"]["acted"]} and 1 < len(runs) <= len(script.SAFEGUARDS)
    assert runs["all"]["misfit"] < 5
    assert script.main(argv)["small"] == runs
    assert len(counts) == 2 and counts[0] == pytest.approx(4 * counts[1])


def test_the_sweep_images_every_weighting_in_both_modes(load, small_ms, tmp_path):
    given = f"vis={small_ms} imsize=[32] cell=2arcsec nthreads=1 niter=14 nchan=2"
    runs = load("sweep").main([str(tmp_path), given, "--set", "spw=0:1~2"])["small"]
    assert len(runs) == 6 and [run["flux"] for run in runs] == pytest.approx([1.4] * 6, rel=0.1)


@pytest.mark.parametrize(
    "name",
    [
        "scaling",
        "survey",
        "observation",
        "model_error",
        "mosaic",
        "selfcal",
        "speed",
        "volume",
        "error_bars",
        "two_hosts",
    ],
)
def test_the_other_scripts_start(load, name, capsys):
    with pytest.raises(SystemExit):
        load(name).main(["--help"])
    assert f"benchmarks/{name}.py OUT" in capsys.readouterr().out
