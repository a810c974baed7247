"""Figures with errors, and the null test, for a Gaussian and a ring on a real MeasurementSet."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from ms_factory import ARCSEC, LIGHT_SPEED, Window, edit_column, make_ms, read_column
from pages import Page
from scipy import special
from task_runs import casatasks, contents, read

from casa_hyperairi import DataError, ParameterError, measure, nulltest, thyperairi
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.command import main

WINDOW = Window(1.2e9, 2e8, 2)
FLUXES = 0.5 * (WINDOW.frequencies / 1.3e9) ** -1.0
CALL = {"imsize": 48, "cell": "1.5arcsec", "nchan": 2, "weighting": "briggs", "nthreads": 1}
AROUND = "circle[[24pix, 24pix], 16pix]"


def imaged(folder, shape, **changes):
    """`shape(u, v)` gives the visibilities of 1 Jy, for baselines in cycles an arcsecond."""
    vis = make_ms(folder / "a.ms", (), [WINDOW], noise=0.03, antennas=16)
    u, v, _ = read_column(vis, "UVW")[:, None] * WINDOW.frequencies[:, None] / LIGHT_SPEED * ARCSEC
    edit_column(vis, "DATA", lambda noise: noise + FLUXES[:, None] * shape(u, v))
    return thyperairi(vis=str(vis), imagename=str(folder / "out"), **CALL | changes)


def disk(u, v):
    return 2 * special.j1(x := np.pi * 22 * np.hypot(u, v)) / x


def disk_list(path):
    tool = load_casatools().componentlist()
    size = {"majoraxis": "22arcsec", "minoraxis": "22arcsec", "positionangle": "0deg"}
    spectrum = {"freq": "1.3GHz", "spectrumtype": "spectral index", "index": -1.0}
    tool.addcomponent(flux=0.5, dir="J2000 180deg 40deg", shape="disk", **size, **spectrum)
    tool.rename(str(path))
    tool.done()
    return path


@pytest.fixture(scope="module")
def gaussian(tmp_path_factory):
    """It is 3 arcseconds east of the centre, and 16 by 9 at an angle of 30 degrees."""

    def shape(u, v):
        along, across = 0.5 * u + 0.866 * v, 0.866 * u - 0.5 * v
        return np.exp(
            6j * np.pi * u - np.pi**2 * ((16 * along) ** 2 + (9 * across) ** 2) / np.log(16)
        )

    return imaged(tmp_path_factory.mktemp("gaussian"), shape, nrealizations=8, report=True)


def test_every_figure_lies_within_its_error_of_the_truth(gaussian):
    found = measure(gaussian["imagename"], AROUND)
    speeds = 2e8 / WINDOW.frequencies * LIGHT_SPEED / 1e3
    truths = {"flux": FLUXES, "alpha": -1, "size": [16, 9, 30], "integral": speeds @ FLUXES}
    for name, truth in truths.items():
        error = np.array(found[f"{name}_error"])
        assert (abs(np.subtract(found[name], truth)) < 3.5 * error).all(), name
        assert (error < 0.3 * np.abs(truth)).all(), name
    offsets = (np.subtract(found["position"], [180, 40]) * [np.cos(np.radians(40)), 1]) * 3600
    assert (abs(offsets - [3, 0]) < 3.5 * np.array(found["position_error"])).all()
    assert found["peak"] == pytest.approx(
        read(gaussian["imagename"], "sharp").pixels.max(axis=(0, 1))
    )
    assert (
        max(np.divide(measure(gaussian["imagename"], AROUND, pbcor=True)["flux"], found["flux"]))
        > 1
    )


def test_empty_sky_has_an_error_and_no_position(gaussian, capsys):
    assert main(["measure", gaussian["imagename"], "circle[[4pix, 4pix], 2pix]"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["flux_error"] == pytest.approx(gaussian["rms"], rel=0.2) and found["alpha"] is None


def test_an_edge_that_passes_a_bright_point_adds_to_the_error(tmp_path):
    """Sampled ideally, a point half-way between pixels has half of its flux on either side."""
    name = imaged(tmp_path, lambda u, v: np.exp(1.5j * np.pi * u), nrealizations=2)["imagename"]
    whole, cut = (measure(name, f"box[[{x}pix, 8pix], [40pix, 40pix]]") for x in (8, 24))
    assert (np.array(whole["flux_error"]) < 0.05 * FLUXES).all()
    assert (np.array(cut["flux_error"]) > 0.3 * FLUXES).all()


def test_sharp_is_an_ordinary_image_with_the_models_flux(gaussian):
    sharp, image = (read(gaussian["imagename"], suffix) for suffix in ("sharp", "image"))
    assert sharp.unit == "Jy/beam" and gaussian["sharpness"] <= 0.75
    np.testing.assert_allclose(
        sharp.beams[:, :2], gaussian["sharpness"] * image.beams[:, :2], rtol=1e-5
    )
    fit = casatasks().imfit(gaussian["products"]["sharp"], chans="0")["deconvolved"]["component0"]
    assert fit["flux"]["value"][0] == pytest.approx(FLUXES[0], rel=0.05)
    assert (read(gaussian["imagename"], "sharp.error").pixels > 0).all()
    assert "8 simulated observations" in Page(gaussian["products"]["report.html"]).text


def test_draws_go_with_their_run_and_a_later_format_is_refused(gaussian, tmp_path):
    name = shutil.copytree(Path(gaussian["imagename"]).parent, tmp_path / "copy") / "out"
    with pytest.raises(ParameterError, match="region="):
        measure(name, "the ring")
    np.savez(f"{name}.draws/I-0.npz", version=2)
    with pytest.raises(DataError, match="later casa-hyperairi"):
        measure(name)
    thyperairi(**gaussian["parameters"] | {"imagename": str(name), "nrealizations": 0})
    assert not Path(f"{name}.sharp").exists()
    with pytest.raises(DataError, match="nrealizations=16"):
        measure(name)


def test_a_flat_disk_is_allowed_by_its_own_data_and_not_by_those_of_a_ring(tmp_path):
    null, verdicts = disk_list(tmp_path / "disk.cl"), []
    for name, shape in (
        ("disk", disk),
        ("ring", lambda u, v: special.j0(np.pi * 15 * np.hypot(u, v))),
    ):
        (tmp_path / name).mkdir()
        summary = imaged(tmp_path / name, shape)
        before = contents(tmp_path / name)
        verdicts.append(nulltest(summary["imagename"], null))
        Path(verdicts[-1]["picture"]).unlink()
        assert contents(tmp_path / name) == before
    assert not verdicts[0]["rejected"] and verdicts[1]["rejected"] and verdicts[1]["p"] < 1e-6
    assert not nulltest(summary["imagename"], summary["products"]["model"])["rejected"]
    with pytest.raises(ParameterError, match="must be in Jy/pixel"):
        nulltest(summary["imagename"], summary["products"]["image"])
