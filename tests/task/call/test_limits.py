"""Requests far beyond real use, and jobs too large for the machine, are refused at once."""

import re
import shutil
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from ms_factory import Window, edit_column, make_ms
from task_runs import run

from casa_hyperairi import DataError, HyperAiriError, ParameterError
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.engine import reconstruct
from casa_hyperairi.task.run import memory, planning

LONG = "x" * 5000
BEYOND = {
    "nchan": (1e6, "at most 200,000 in a cube"),
    "nrealizations": (1e6, "at most 1000"),
    "nthreads": (100_000, "at most 2048"),
    "npixels": (1e6, "at most 32768"),
    "growiterations": (1e12, "at most 1000000"),
    "imsize": (10**30, "at most 1,000,000"),
    "niter": (10**400, "whole number"),
    "mask": (reduce(lambda inner, _: [inner], range(5000), "x"), "lists within lists"),
    "startmodel": (LONG, "does not exist"),
    "shelf": (LONG, ""),
    "vptable": ("a\0b", "must be"),
}
FILES = {
    "many fields": ("outlierfile", "".join(f"imagename=f{n}\n" for n in range(100_000)), "1000"),
    "nested mask": ("outlierfile", f"imagename=f\nmask={'[' * 9999}{']' * 9999}", "neither"),
    "long number": ("outlierfile", f"imagename=f\nnchan={'9' * 5000}", "whole numbers"),
    "long name": ("outlierfile", f"imagename={LONG}", "too long"),
    "huge field": ("shelf", f"1e-3,{LONG * 40}", "over 5000 characters"),
    "long path": ("shelf", f"1e-3,{LONG[:2000]}", "does not exist"),
    "unknown user": ("shelf", "1e-3,~nobody-here/a.onnx", "does not exist"),
    "huge list": ("shelf", "#\n" * 1_000_000, "too large"),
}


@pytest.mark.parametrize("name", BEYOND)
def test_a_value_beyond_its_limit_is_refused_by_name(small_ms, tmp_path, name):
    value, words = BEYOND[name]
    with pytest.raises(HyperAiriError, match=f"{name}.*{words}"):
        run(small_ms, tmp_path / "a", **{name: value})


@pytest.mark.parametrize("case", FILES)
def test_a_file_beyond_its_limits_is_refused_by_name(small_ms, tmp_path, monkeypatch, case):
    name, text, words = FILES[case]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "given.txt").write_text(text)
    with pytest.raises(HyperAiriError, match=words):
        run(small_ms, tmp_path / "a", **{name: "given.txt"})


def test_the_other_entries_have_the_limits_too():
    with pytest.raises(ParameterError, match=r"nthreads.*at most 2048"):
        reconstruct([[1, 1, 0]], [1e9], [[1j]], imsize=8, cell=1e-5, nthreads=100_000)
    assert parse_assignments([f"mask={'[' * 9999}{']' * 9999}"])["mask"]


def test_a_continuum_still_takes_any_nchan(small_ms, tmp_path):
    summary = run(small_ms, tmp_path / "a", specmode="mvc", nchan=1e6, niter=0)
    assert len(summary["frequencies"]) == 4


def refusal(vis, folder, **parameters):
    with pytest.raises(HyperAiriError, match="GB of memory") as error:
        run(vis, folder / "a", niter=0, **parameters)
    return str(error.value)


def test_the_imsize_that_a_refusal_gives_just_fits(small_ms, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 0.5e9)
    side = int(re.search(r"imsize to about (\d+)", refusal(small_ms, tmp_path, imsize=4000))[1])
    refusal(small_ms, tmp_path, imsize=side + 1)
    run(small_ms, tmp_path / "a", niter=0, imsize=side)


def test_a_refusal_names_its_real_cause(small_ms, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 0.1e9)
    assert "no image is small enough" in refusal(small_ms, tmp_path)
    monkeypatch.setattr(memory, "available_memory", lambda: 1e9)
    assert "To fit, lower nchan" in refusal(small_ms, tmp_path, nchan=100_000)
    dense = {"specmode": "mfs", "weighting": "briggs", "npixels": 30_000}
    assert "To fit, lower npixels" in refusal(small_ms, tmp_path, **dense)
    survey = planning.survey

    def with_many_rows(request, comm):
        layout = survey(request, comm)
        part = replace(layout.routes[0].part, rows=np.broadcast_to(0, 100_000_000))
        return replace(layout, routes=(replace(layout.routes[0], part=part),))

    monkeypatch.setattr(planning, "survey", with_many_rows)
    assert "To fit, select fewer than the 100,000,000 rows" in refusal(small_ms, tmp_path)


def test_what_is_free_is_quoted_under_the_tighter_limit(small_ms, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(memory, "available_memory", lambda: 2e9)
    monkeypatch.setattr(memory, "_address_space_left", lambda: 1e9)
    assert "1.00 GB is left under the limit" in refusal(small_ms, tmp_path, imsize=9000)
    run(small_ms, tmp_path / "a", niter=0)
    assert "1.00 GB is left under the limit" in caplog.text
    monkeypatch.setattr(memory, "_address_space_left", lambda: 3e9)
    assert "2.00 GB is available" in refusal(small_ms, tmp_path, imsize=9000)


def test_scratch_space_is_checked_before_anything_is_read(small_ms, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr(memory, "_SHARE_FOR_VISIBILITIES", 0)
    with pytest.raises(DataError, match=r"MB of scratch space in .*new: only 0\.0 MB are free"):
        run(small_ms, tmp_path / "new" / "a")
    assert not list(tmp_path.iterdir())


def test_cross_hands_of_zero_are_called_that(tmp_path):
    vis = make_ms(tmp_path / "a.ms", windows=[Window(correlations="RR RL LR LL")], noise=0.05)
    edit_column(vis, "DATA", lambda data: data * np.array([1, 0, 0, 1])[:, None, None])
    warnings = run(vis, tmp_path / "a", stokes="IQ", niter=20)["warnings"]
    (warning,) = (text for text in warnings if text.startswith("Stokes Q"))
    assert "exactly zero" in warning and "noisescale" not in warning
