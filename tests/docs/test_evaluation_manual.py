"""The examples of the pages on reports, comparisons and simulations, run as written."""

import dataclasses
import re
import shlex
import shutil
from pathlib import Path

import pytest
from ms_factory import make_ms

from casa_hyperairi.command import main
from casa_hyperairi.report.case import Case
from casa_hyperairi.simulation.simulation import Simulation

DOCS = Path(__file__).parents[2] / "docs"


def run_examples(page):
    """Run a page's Python and its casa-hyperairi commands, and return the Python's names."""
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            program, *words = shlex.split(code)
            assert (program, main(words)) == ("casa-hyperairi", 0)
    return names


def test_the_pages_on_reports_and_comparisons(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_ms(tmp_path / "target.ms", noise=0.05, antennas=15, times=6)
    run_examples(DOCS / "report.md")
    assert Path("out.report.html").exists()
    figures = run_examples(DOCS / "compare.md")["figures"]
    assert figures["flux_ratio"] == pytest.approx(1, abs=0.1)
    assert Path("again.html").exists()
    text = (DOCS / "compare.md").read_text()
    assert [
        key
        for key in [*figures, *figures["tclean"], *figures["crosscheck"]]
        if f"`{key}`" not in text
    ] == []


def test_the_page_on_measuring(small_ms, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(small_ms, "target.ms")
    names = run_examples(DOCS / "uncertainty.md")
    assert abs(names["found"]["alpha"] + 0.7) < 4 * names["found"]["alpha_error"] < 0.1
    assert not names["verdict"]["rejected"]


def test_the_page_on_simulations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(DOCS / "simulation.md")
    assert Case.load("case").truth().shape == (3, 48, 48)
    listed = set(re.findall(r"`--([a-z-]+)`", (DOCS / "simulation.md").read_text()))
    assert {field.name.replace("_", "-") for field in dataclasses.fields(Simulation)} <= listed
