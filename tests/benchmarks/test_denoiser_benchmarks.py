"""The benchmarks by which networks are chosen and their convergence is shown."""

import importlib
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")


def test_held_out_skies_are_scored():
    means = importlib.import_module("held_out").main(["--kinds", "fine", "noise", "--count", "1"])
    beam, _, _, flux = means["fine"]
    assert beam > 15
    assert flux == pytest.approx(1, abs=0.15)
    assert means["noise"][-1] < 5


def test_the_named_shelf_reaches_the_solver_and_its_change_only_falls(case):
    result = importlib.import_module("convergence").main(
        [str(case.folder), "niter=12", "deconvolver=airi"]
    )
    assert result["iterations"] == 12
    assert result["rises"] == 0
    assert result["snr"] > 0
