"""The worked examples run as they are printed, draw their pictures, and give what the text says."""

import runpy
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
PICTURES = runpy.run_path(str(ROOT / "examples/pictures.py"))
read = PICTURES["read"]


@pytest.fixture
def example(tmp_path, monkeypatch):
    def run(page):
        variables = PICTURES["make_picture"](page, tmp_path)
        assert (tmp_path / f"{page}.png").stat().st_size > 10_000
        assert f"(pictures/{page}.png)" in (ROOT / "docs" / f"{page}.md").read_text()
        return variables

    monkeypatch.chdir(tmp_path)
    return run


def test_continuum_and_self_calibration(example):
    variables = example("tutorial")
    first, second = variables["first"], variables["second"]
    assert first["flux"] == [pytest.approx(34, abs=1)]
    assert first["residual_rms"][0] > 2 * first["rms"][0]
    assert second["residual_rms"] < first["residual_rms"]
    assert all("not noise-like" in " ".join(run["warnings"]) for run in (first, second))
    assert variables["figures"]["flux_ratio"] == pytest.approx(1, abs=0.02)
    assert Path("second.report.html").exists() and Path("second.compare.html").exists()


def test_a_line_cube(example):
    summary = example("lines")["summary"]
    assert summary["residual_rms"] == pytest.approx(summary["rms"], rel=0.2)
    flux = summary["flux"]
    assert min(max(flux[:3]), max(flux[-3:])) > 1.2 * max(flux[3:5])  # The two horns.
    assert np.nanmedian(read("hi.moment1")) == pytest.approx(1480, abs=30)


def test_a_mosaic(example):
    summary = example("mosaics")["summary"]
    data = PICTURES["make_data"]()
    truth = data["spiral"](*data["offsets"](1.1, 128)) * 1.1**2
    seen = np.nan_to_num(truth * read("spiral.pb").squeeze())
    assert np.linalg.norm(read("spiral.model").squeeze() - seen) < 0.3 * np.linalg.norm(seen)
    assert np.isnan(read("spiral.image.pbcor")[0, 0]).all()
    assert summary["flux"][0] == pytest.approx(seen.sum(), rel=0.1)
    (warning,) = summary["warnings"]
    assert "flux that no baseline measures" in warning


def test_a_single_dish(example):
    summary = example("single-dish")["summary"]
    data = PICTURES["make_data"]()
    truth = data["spiral"](*data["offsets"](1.1, 128)) * 1.1**2
    assert summary["dish"]["applied"] == pytest.approx(1 / 1.1, rel=0.04)
    seen = np.nansum(truth * read("joint.pb").squeeze())
    assert summary["flux"][0] == pytest.approx(seen, rel=0.04)


def test_polarisation(example):
    example("polarisation")
    measures = read("lobes.rm").squeeze()
    lobes = [np.nanmedian(measures[:28]), np.nanmedian(measures[36:])]
    assert lobes == pytest.approx([150, -80], abs=5)
    assert np.isnan(measures[32, 32])  # The core is unpolarised.


def test_a_pipeline_script(example):
    rms = example("pipelines")["rms"]
    assert rms[1] < rms[0] / 3
    assert Path("image.fits").exists() and Path("dirty.fits").exists()


def test_imaging_arrays(example):
    variables = example("engine")
    error = variables["result"].model[1] - variables["sky"]
    assert np.linalg.norm(error) < 0.3 * np.linalg.norm(variables["sky"])
