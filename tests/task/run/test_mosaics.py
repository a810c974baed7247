"""gridder='mosaic' through the task: beside tclean, and against the true sky."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from mosaic_ms import (
    GEOMETRY,
    PIXELS,
    POINTS,
    make_mosaic,
    mosaic_visibilities,
    true_flux,
    write_pointing_table,
)
from mpi_launchers import mpich, start
from ms_factory import Source, Window, edit_column, make_ms, read_column
from ms_imaging import layout_of
from task_runs import read, run, tclean

from casa_hyperairi import thyperairi
from casa_hyperairi.comparison.clean_run import matching_parameters
from casa_hyperairi.errors import DataError, HyperAiriError, ParameterError
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.task.run.memory import memory_needed

DEEP = GEOMETRY | {"specmode": "mvc", "nchan": 3, "pbcor": True}
AIMS = ((5.0, 3.0), (24.0, 0.0), (-16.0, 20.0))


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    """Three pointings of 12 m and 7 m dishes. Tests must not change it."""
    return make_mosaic(tmp_path_factory.mktemp("mosaic") / "a.ms", dishes=(7.0, 12.0, 12.0) * 4)


@pytest.fixture(scope="module")
def solved(mosaic, tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    vis = shutil.copytree(mosaic, folder / "a.ms")
    return run(vis, folder / "out", **DEEP, savemodel="modelcolumn", report=True)


def assert_like_tclean(vis, folder, **parameters):
    """Compare where both are within pblimit, since its contour may differ by a pixel."""
    given = GEOMETRY | {"specmode": "mfs", "niter": 0} | parameters
    summary = run(vis, folder / "ours", **given)
    tclean(vis, folder / "theirs", **given)
    ours, theirs = (read(folder / name, "pb").valid for name in ("ours", "theirs"))
    assert (ours != theirs).sum() < 0.05 * theirs.sum()
    for suffix in ("residual", "pb", "psf", "weight", "sumwt"):
        mine, other = (read(folder / name, suffix).pixels for name in ("ours", "theirs"))
        where = ours & theirs if suffix in ("residual", "pb") else True
        assert (np.abs(mine - other) * where).max() < 0.02 * other.max(), suffix
    return summary


def fluxes_around(pixels, place, reach=4):
    x, y = place
    return pixels[x - reach : x + reach + 1, y - reach : y + reach + 1].sum(axis=(0, 1))


def saved_error(vis):
    """Return the rms of MODEL_DATA less the true visibilities, over the rms of those."""
    truth = mosaic_visibilities(Path(vis))
    return np.linalg.norm(read_column(vis, "MODEL_DATA")[0] - truth) / np.linalg.norm(truth)


def test_mixed_dishes_are_imaged_as_in_tclean(mosaic, tmp_path):
    summary = assert_like_tclean(mosaic, tmp_path, imsize=120, weighting="briggs")
    assert not summary["warnings"]


def test_mosweight_is_tcleans(tmp_path):
    vis = make_mosaic(tmp_path / "a.ms", hours=0.1)
    sums = []
    for mosweight in (True, False):
        (folder := tmp_path / str(mosweight)).mkdir()
        sums += assert_like_tclean(vis, folder, weighting="uniform", mosweight=mosweight)["sumwt"]
    assert sums[0] > 2 * sums[1]

    together = assert_like_tclean(vis, tmp_path, weighting="uniform", gridder="mosaicft")
    assert together["sumwt"] == sums[1:]
    for gridder, expected in (("awproject", sums[1:]), ("awp2", sums[:1])):
        given = GEOMETRY | {"specmode": "mfs", "niter": 0, "gridder": gridder}
        assert run(vis, tmp_path / gridder, **given, weighting="uniform")["sumwt"] == expected


def test_a_telescopes_own_beam_and_a_flat_sky_are_as_in_tclean(tmp_path):
    layout = {"fields": [(180, 0), (180.25, 0.1)], "extent": 180.0, "telescope": "EVLA"}
    vis = make_ms(tmp_path / "a.ms", [Source(1, 600, 300)], [Window(1.4e9, 5e7, 2)], **layout)
    assert_like_tclean(vis, tmp_path, cell="60arcsec", normtype="flatsky", pblimit=0.4)


def test_usepointing_follows_the_pointing_table(tmp_path, caplog):
    vis = make_mosaic(tmp_path / "a.ms", aims=AIMS)
    write_pointing_table(vis, AIMS, "AZELGEO")
    assert_like_tclean(vis, tmp_path, usepointing=True)

    edit_column(vis / "POINTING", "TIME", lambda times: times + 1e6)
    assert layout_of(vis, **GEOMETRY, usepointing=True).routes[0].pointing.east == 0
    assert "has no direction for 100% of the rows" in caplog.text


def test_fluxes_and_spectra_are_those_of_the_true_sky(solved):
    name = solved["imagename"]
    model, pb, corrected = (read(name, suffix) for suffix in ("model", "pb", "image.pbcor"))
    assert not model.pixels[~pb.valid].any()
    for point, pixel in zip(POINTS, PIXELS, strict=True):
        assert pb.pixels[pixel].max() < 0.9
        sky = fluxes_around(model.pixels, pixel) / pb.pixels[pixel]
        np.testing.assert_allclose(sky, true_flux(point), rtol=0.03)
        np.testing.assert_allclose(corrected.pixels[pixel], true_flux(point), rtol=0.04)
        assert read(name, "alpha").pixels[pixel] == pytest.approx(point.alpha, abs=0.15)
    np.testing.assert_allclose(solved["residual_rms"], solved["rms"], rtol=0.5)
    assert not solved["warnings"]
    assert "Mosaic" in Path(solved["products"]["report.html"]).read_text()


def test_savemodel_goes_through_each_beam(solved, mosaic, tmp_path):
    assert saved_error(solved["parameters"]["vis"][0]) < 0.02

    vis = shutil.copytree(mosaic, tmp_path / "a.ms")
    alone = {"niter": 0, "calcres": False, "calcpsf": False, "savemodel": "modelcolumn"}
    for field in range(3):
        run(vis, solved["imagename"], **DEEP | alone | {"field": str(field), "phasecenter": ""})
    assert saved_error(vis) < 0.02

    shutil.copytree(solved["products"]["model"], tmp_path / "lone.model")
    with pytest.raises(DataError, match=r"\.weight"):
        run(vis, tmp_path / "lone", **DEEP | alone)


@pytest.mark.parametrize(
    "kind", [{"specmode": "cube"}, {"specmode": "mfs", "deconvolver": "mtmfs"}], ids=str
)
def test_tclean_predicts_and_goes_on_from_a_mosaic(tmp_path, kind):
    vis, term = make_mosaic(tmp_path / "a.ms"), ".tt0" * ("deconvolver" in kind)
    run(vis, tmp_path / "a", **GEOMETRY | kind, niter=40)
    ours = {name: read(tmp_path / "a", name + term).pixels for name in ("model", "residual")}
    tclean(vis, tmp_path / "a", **GEOMETRY | kind, calcpsf=False, savemodel="modelcolumn")
    assert saved_error(vis) < 0.06  # tclean predicts its own model to 0.04.
    for name, pixels in ours.items():
        np.testing.assert_allclose(read(tmp_path / "a", name + term).pixels, pixels, atol=0.02)


def test_normtype_scales_the_products_and_not_the_sky(solved, mosaic, tmp_path):
    first, again = solved["imagename"], DEEP | {"niter": 0, "normtype": "pbsquare"}
    pb = read(first, "pb")
    factor = pb.pixels
    vis = shutil.copytree(mosaic, tmp_path / "a.ms")
    run(vis, tmp_path / "a", **again, startmodel=f"{first}.model")
    run(vis, tmp_path / "a", **again, savemodel="modelcolumn")
    for pixel in PIXELS:
        ours, flat = (read(name, "image.pbcor").pixels[pixel] for name in (tmp_path / "a", first))
        np.testing.assert_allclose(ours, flat, rtol=0.01)
    for suffix in ("model", "residual"):
        ours, flat = (read(name, suffix).pixels for name in (tmp_path / "a", first))
        np.testing.assert_allclose(ours, flat * factor, atol=0.03 * np.abs(ours).max())
    assert saved_error(vis) < 0.02


def test_a_resumed_run_equals_an_unbroken_one_within_its_masks(mosaic, tmp_path):
    given = DEEP | {"deconvolver": "airi", "nchan": 1, "pbmask": 0.6, "imsize": 64}
    run(mosaic, tmp_path / "whole", **given, niter=8)
    for niter in (4, 8):
        run(mosaic, tmp_path / "parts", **given, niter=niter)
    whole, parts = (read(tmp_path / name, "model").pixels for name in ("whole", "parts"))
    np.testing.assert_allclose(parts, whole, atol=1e-3 * whole.max())
    pb = read(tmp_path / "whole", "pb").pixels
    np.testing.assert_array_equal(read(tmp_path / "whole", "mask").pixels > 0, pb > 0.6)

    summary = run(mosaic, tmp_path / "parts", **given, niter=1, pblimit=0.3)
    assert any("pblimit" in text and "afresh" in text for text in summary["warnings"])


def test_restoring_again_takes_the_stored_response(solved, mosaic, tmp_path):
    name = Path(solved["imagename"])
    for product in name.parent.glob("out.*"):
        if product.is_dir():
            shutil.copytree(product, tmp_path / product.name)
    run(mosaic, tmp_path / "out", **DEEP, niter=0, calcres=False, calcpsf=False)
    for suffix in ("pb", "weight", "image.pbcor"):
        ours, first = (read(stem, suffix).pixels for stem in (tmp_path / "out", name))
        np.testing.assert_allclose(ours, first, atol=1e-5)


def test_a_projection_runs_as_a_mosaic_and_says_so(mosaic, tmp_path):
    summary = run(mosaic, tmp_path / "a", **GEOMETRY | {"gridder": "awproject"}, niter=0)
    assert "weight" in summary["products"]
    assert any("circular" in text for text in summary["warnings"])


def test_the_memory_check_counts_every_pointing(mosaic):
    large = GEOMETRY | {"imsize": 2000, "cell": "0.1arcsec"}
    one, three = (memory_needed(layout_of(mosaic, **large, field=f), [0]) for f in ("0", ""))
    assert three - one > 2 * 3 * 12 * 1000**2


def test_what_cannot_be_a_mosaic_is_refused(mosaic, tmp_path):
    with pytest.raises(ParameterError, match="no selected pointing"):
        layout_of(mosaic, **GEOMETRY | {"phasecenter": "J2000 181deg 0deg"})
    vis = shutil.copytree(mosaic, tmp_path / "a.ms")
    edit_column(vis / "ANTENNA", "DISH_DIAMETER", np.zeros_like)
    with pytest.raises(HyperAiriError, match="DISH_DIAMETER of 0"):
        layout_of(vis, **GEOMETRY)


@pytest.mark.parametrize(
    ("telescope", "message"), [("ALMA", "beam of its 7 m dishes"), ("Nowhere", "evenly lit")]
)
def test_a_beam_that_is_a_guess_is_warned_of(tmp_path, caplog, telescope, message):
    layout_of(make_ms(tmp_path / "a.ms", telescope=telescope), **GEOMETRY)
    assert message in caplog.text


def test_more_ranks_than_planes_give_the_serial_mosaic(mosaic, tmp_path):
    given = DEEP | {"vis": str(mosaic), "imsize": 64, "nchan": 2, "niter": 6, "nthreads": 1}
    given |= {"weighting": "briggs", "perchanweightdensity": False, "pbmask": 0.3}
    thyperairi(**given, imagename=str(tmp_path / "serial"))
    code = f"import casa_hyperairi as c; c.thyperairi(imagename='ranks', parallel=True, **{given})"
    done = start(mpich(3), "-c", code, cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    for suffix in ("model", "pb", "weight", "image.tt0.pbcor"):
        ranks, serial = (read(tmp_path / name, suffix).pixels for name in ("ranks", "serial"))
        np.testing.assert_allclose(ranks, serial, atol=1e-6 * serial.max())


def test_compare_asks_tclean_for_the_same_mosaic(solved):
    asked = matching_parameters(FinishedRun.load(solved["imagename"]))
    assert (asked["gridder"], asked["mosweight"], asked["normtype"]) == (
        "mosaic",
        True,
        "flatnoise",
    )
