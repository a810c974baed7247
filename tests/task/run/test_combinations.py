"""A polarised mosaic with a negative source, through every deconvolver and most of the options."""

import shutil

import numpy as np
import pytest
from mosaic_ms import MIDDLE_HZ, make_mosaic, mosaic_visibilities
from ms_factory import Source, Window, edit_column, read_column
from pages import Page
from polarised_ms import LINEAR, correlations
from task_runs import run
from test_mpi_task import on_ranks
from test_polarisation import cube

from casa_hyperairi import compare

DECONVOLVERS = ("hyperairi", "hyperusara", "airi", "usara")
POINTINGS = ((0.0, 0.0), (24.0, 0.0))
SKY = (Source(1.0, 21.0, -9.0), Source(-0.5, -9.0, 12.0))
PIXELS = ((16 - 7, 16 - 3), (16 + 3, 16 + 4))
SHARES = np.array([1, 0.3, -0.2, 0.1])
CALL = {"imsize": 32, "cell": "3arcsec", "phasecenter": 0, "gridder": "mosaic", "stokes": "IQUV"}
CALL |= {"specmode": "cube", "interpolation": "nearest", "mask": "circle[[15pix, 16pix], 13pix]"}
CALL |= {"pbcor": True, "nthreads": 1, "niter": 30}


def true_visibilities(vis):
    return correlations(SHARES, LINEAR)[:, None, None] * mosaic_visibilities(vis, SKY, POINTINGS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds each deconvolver's products, and a MeasurementSet with its model."""
    folder = tmp_path_factory.mktemp("combinations")
    band = [Window(MIDDLE_HZ, 1e8, 2, LINEAR)]
    vis = make_mosaic(folder / "a.ms", POINTINGS, (12.0,) * 16, band, sources=(), extent=70.0)
    edit_column(vis, "DATA", lambda noise: noise + true_visibilities(vis))
    edit_column(vis / "FEED", "POLARIZATION_TYPE", lambda feeds: np.where(feeds == "R", "X", "Y"))
    for name in DECONVOLVERS:
        copy = shutil.copytree(vis, folder / f"{name}.ms")
        extras = {"savemodel": "modelcolumn", "report": name == "usara"}
        run(copy, folder / name, deconvolver=name, **CALL | extras)
    return folder


@pytest.mark.parametrize("name", DECONVOLVERS)
def test_the_sky_is_restored_and_predicted(folder, name):
    corrected = cube(folder / name, "image.pbcor")
    for source, pixel in zip(SKY, PIXELS, strict=True):
        np.testing.assert_allclose(corrected[:, 0, *pixel], source.flux * SHARES, atol=0.03)
    truth = true_visibilities(folder / "a.ms")
    errors = np.abs(read_column(folder / f"{name}.ms", "MODEL_DATA") - truth)
    assert np.sqrt(np.mean(errors**2, axis=(1, 2))).max() < 0.03


def test_ranks_that_stop_and_go_on_give_the_same_sky(folder, tmp_path):
    """A polarised run is guided by the finished Stokes I, so a stop in I begins the others anew."""
    calls = {}
    for name in ("hyperairi", "hyperusara"):
        call = CALL | {"vis": str(folder / "a.ms"), "deconvolver": name}
        calls |= {f"./{name}": call | {"niter": 3}, name: call}
    on_ranks(2, calls, tmp_path)
    for name in ("hyperairi", "hyperusara"):
        np.testing.assert_allclose(
            *(cube(f / name, "model") for f in (tmp_path, folder)), atol=1e-5
        )


def test_the_report_and_the_comparison(folder, tmp_path):
    text = Page(folder / "usara.report.html").text
    assert "Mosaic" in text and "V in channel" in text
    # tclean grids nothing of a mosaic whose image is narrower than its primary beams.
    run(folder / "a.ms", tmp_path / "wide", **CALL | {"imsize": 64, "mask": "", "pbcor": False})
    ours, theirs = compare(str(tmp_path / "wide"), niter=200, deconvolver="hogbom")[
        "linear"
    ].values()
    assert ours["angle_deg"] == pytest.approx(theirs["angle_deg"], abs=3)
