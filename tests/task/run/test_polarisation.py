"""The Stokes axis of the task, beside tclean's and against a known polarised sky."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from mpi_launchers import mpich, start
from ms_factory import Window, edit_column, read_column, set_cells
from pages import Page
from polarised_ms import CIRCULAR, LINEAR, POINTS, make_polarised_ms, sky
from task_runs import BRIGHT, FAINT, FIELD, casatasks, contents, read, run, tclean

from casa_hyperairi import HyperAiriError, compare, dropin, export_fits
from casa_hyperairi.casa.images.files import image_keyword
from casa_hyperairi.casa.images.products import Product

WINDOW = Window(correlations=CIRCULAR)
FULL = {"stokes": "IQUV", "specmode": "mvc", "nchan": 4, "gridder": "wgridder", "niter": 30}


def cube(imagename, suffix):
    """Return [stokes, channel, x, y], with NaN where it is masked."""
    path = f"{imagename}.{suffix}"
    products = [Product.open(path, stokes=name) for name in Product.open(path).stokes_axis]
    return np.array([[p.plane(k) for k in range(len(p.frequencies))] for p in products])


def flux_at(model, pixel):
    return model[..., pixel[0] - 6 : pixel[0] + 7, pixel[1] - 6 : pixel[1] + 7].sum(axis=(-2, -1))


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    """An MS for each kind of feed, whose correlations have their own weights and flags."""
    paths, rng = {}, np.random.default_rng(0)
    for names in (CIRCULAR, LINEAR):
        windows = [Window(nchan=2, correlations=names)]
        vis = tmp_path_factory.mktemp("uneven") / "a.ms"
        paths[names] = make_polarised_ms(vis, POINTS, windows, noise=0.05, times=6)
        edit_column(vis, "WEIGHT", lambda weight: weight * rng.uniform(0.3, 3, weight.shape))
        edit_column(vis, "FLAG", lambda flag: rng.random(flag.shape) < 0.05)
    return paths


@pytest.fixture(scope="module")
def polarised_ms(tmp_path_factory):
    return make_polarised_ms(tmp_path_factory.mktemp("polarised") / "a.ms", noise=0.05)


@pytest.fixture(scope="module")
def full(polarised_ms):
    """The summary of a run of all four parameters, which has filled MODEL_DATA."""
    extras = {"savemodel": "modelcolumn", "pbcor": True, "report": True}
    return run(polarised_ms, polarised_ms.with_name("out"), **FULL, **extras)


@pytest.mark.parametrize(
    ("feeds", "stokes", "weighting"),
    [
        (CIRCULAR, "IQUV", "briggs"),
        (LINEAR, "IQUV", "natural"),
        (CIRCULAR, "RRLL", "natural"),
        (LINEAR, "UV", "briggsabs"),
    ],
)
def test_dirty_images_equal_tclean_s(uneven, tmp_path, feeds, stokes, weighting):
    call = {"stokes": stokes, "weighting": weighting, "noise": "0.01Jy", "niter": 0}
    run(uneven[feeds], tmp_path / "a", **call)
    tclean(uneven[feeds], tmp_path / "b", **call)
    for suffix in ("residual", "psf", "sumwt", "pb", "image", "model"):
        axes = {Product.open(tmp_path / f"{name}.{suffix}").stokes_axis for name in "ab"}
        assert len(axes) == 1
        for ours, theirs in zip(*(cube(tmp_path / name, suffix) for name in "ab"), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=0.01 * np.abs(theirs).max())


def test_a_pair_that_tclean_leaves_empty_for_these_feeds_is_imaged(uneven, tmp_path):
    for stokes in ("IQ", "IQUV"):
        run(uneven[CIRCULAR], tmp_path / stokes, stokes=stokes, niter=0)
    found = cube(tmp_path / "IQ", "residual")
    np.testing.assert_array_equal(found, cube(tmp_path / "IQUV", "residual")[:2])


def test_the_model_holds_each_source_s_polarisation(full):
    model, frequencies = cube(full["imagename"], "model"), WINDOW.frequencies
    for point, pixel in zip(POINTS, (BRIGHT, FAINT), strict=True):
        total = point.source.flux * (frequencies / 1.3e9) ** point.source.alpha
        expected = total * point.shares(frequencies)
        np.testing.assert_allclose(flux_at(model, pixel), expected, atol=0.015)
    fluxes = [figures["flux"] for figures in full["by_stokes"].values()]
    np.testing.assert_allclose(fluxes, model.sum(axis=(2, 3)), atol=1e-5)
    assert list(full["by_stokes"]) == list("IQUV")
    assert full["flux"] == fluxes[0]
    assert len(full["summaryminor"][0][0]) == 4
    assert not any("exceeds Stokes I" in warning for warning in full["warnings"])


def test_maps_have_the_stokes_axis_and_an_index_for_i_alone(full):
    name = full["imagename"]
    expected = POINTS[0].shares(np.array([full["reffreq"]]))[:, 0]
    np.testing.assert_allclose(flux_at(cube(name, "model.tt0"), BRIGHT)[:, 0], expected, atol=0.03)
    for suffix in ("alpha", "alpha.error", "alpha.pbcor", "beta"):
        assert np.isfinite(cube(name, suffix)).any(axis=(1, 2, 3)).tolist() == [1, 0, 0, 0]
    assert np.isfinite(cube(name, "image.tt0.pbcor")).all()


def test_intensity_angle_and_rotation_measure(full, tmp_path):
    name, point = full["imagename"], POINTS[0]
    _, q, u, _ = cube(name, "image")
    np.testing.assert_allclose(cube(name, "poli")[0], np.hypot(q, u), rtol=1e-5)
    _, q, u, _ = point.shares(WINDOW.frequencies)
    angles = np.degrees(np.arctan2(u, q)) / 2
    np.testing.assert_allclose(cube(name, "pola")[0][:, *BRIGHT], angles, atol=1)
    maps = {s: cube(name, s)[0, 0] for s in ("rm", "rm.error", "pola.zero", "poli.band")}
    assert abs(maps["rm"][BRIGHT] - point.rotation) < 4 * maps["rm.error"][BRIGHT] < 1
    assert maps["pola.zero"][BRIGHT] == pytest.approx(point.angle, abs=2)
    assert maps["poli.band"][BRIGHT] == pytest.approx(point.linear, rel=0.1)
    assert np.isnan(maps["rm"][FAINT])
    assert read(name, "rm").unit == "rad/m2"
    assert Product.open(f"{name}.rm").stokes_axis == ("I",)
    assert image_keyword(Path(f"{name}.rm"), "imageinfo")["imagetype"] == "Rotation Measure"
    assert not any("raise nchan" in warning for warning in full["warnings"])
    (path,) = export_fits(f"{name}.rm", tmp_path / "rm.fits")
    np.testing.assert_array_equal(Product.open(path).plane(), maps["rm"])


def test_savemodel_fills_all_four_hands(full, polarised_ms):
    expected = sky(POINTS, read_column(polarised_ms, "UVW"), WINDOW)
    errors = np.abs(read_column(polarised_ms, "MODEL_DATA") - expected)
    assert np.sqrt(np.mean(errors**2, axis=(1, 2))).max() < 0.015


def test_a_stored_model_is_predicted_for_the_other_feeds(full, tmp_path):
    window = Window(correlations="XX YY XY YX")
    vis = make_polarised_ms(tmp_path / "a.ms", windows=[window], times=3)
    before = contents(full["products"]["model"])
    only = {"niter": 0, "calcres": False, "calcpsf": False, "savemodel": "modelcolumn"}
    summary = run(vis, full["imagename"], **FULL | only)
    errors = np.abs(read_column(vis, "MODEL_DATA") - read_column(vis, "DATA"))
    assert np.sqrt(np.mean(errors**2, axis=(1, 2))).max() < 0.015
    assert contents(full["products"]["model"]) == before
    assert summary["by_stokes"]["U"]["flux"] == pytest.approx(full["by_stokes"]["U"]["flux"])


def test_a_finished_run_is_taken_up_and_restored_again(full, polarised_ms, tmp_path):
    for path in polarised_ms.parent.glob("out.*"):
        if path.is_dir():
            shutil.copytree(path, tmp_path / path.name)
    again = run(polarised_ms, tmp_path / "out", **FULL)
    assert "denoiser" not in again["seconds"]
    np.testing.assert_allclose(*(cube(s["imagename"], "model") for s in (again, full)), atol=1e-6)
    only = {"niter": 0, "calcres": False, "calcpsf": False, "restoringbeam": "common"}
    run(polarised_ms, tmp_path / "out", **FULL | only)
    assert (
        len(read(tmp_path / "out", "image").beams) == len(read(tmp_path / "out", "poli").beams) == 1
    )
    peaks = cube(tmp_path / "out", "image")[..., *BRIGHT]
    np.testing.assert_allclose(peaks / peaks[0], POINTS[0].shares(WINDOW.frequencies), atol=0.015)


def test_masks_and_blank_planes_are_per_stokes(tmp_path):
    vis = make_polarised_ms(
        tmp_path / "a.ms", windows=[Window(nchan=2, correlations=LINEAR)], noise=0.05
    )
    set_cells(vis, "DATA", np.s_[1, 0], np.nan)
    mask = "circle[[18pix, 16pix], 5pix] corr=[Q, U]\ncircle[[29pix, 27pix], 5pix] corr=[I]"
    summary = run(vis, tmp_path / "a", stokes="IQUV", mask=mask, niter=3, nrealizations=2)
    masks, model = cube(tmp_path / "a", "mask"), cube(tmp_path / "a", "model")
    assert masks[:, 1, *BRIGHT].tolist() == [0, 1, 1, 0]
    assert masks[:, 1, *FAINT].tolist() == [1, 0, 0, 0]
    assert not np.nan_to_num(model)[masks == 0].any()
    assert np.isnan(model[:, 0, *BRIGHT]).tolist() == [0, 0, 1, 1]
    assert (cube(tmp_path / "a", "model.error")[1:3, 1, *BRIGHT] > 0).all()
    assert summary["by_stokes"]["V"]["stop_reason"] == "zero mask"
    assert any("Q and U" in text and "exceeds Stokes I" in text for text in summary["warnings"])


def test_planes_too_wide_for_the_rotation_are_named(tmp_path):
    window = Window(0.85e9, 5e7, 12, CIRCULAR)
    vis = make_polarised_ms(tmp_path / "a.ms", windows=[window], noise=0.05, times=3)
    summary = run(vis, tmp_path / "a", **FULL | {"stokes": "QU", "nchan": 3, "niter": 4})
    assert any("across one plane" in warning for warning in summary["warnings"])


def test_ranks_give_the_serial_images(polarised_ms, tmp_path):
    call = FIELD | FULL | {"vis": str(polarised_ms), "nchan": 3, "niter": 6, "nthreads": 1}
    script = (
        f"from casa_hyperairi import thyperairi; thyperairi(imagename='a', parallel=True, **{call})"
    )
    done = start(mpich(2), "-c", script, cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    run(call.pop("vis"), tmp_path / "b", **call)
    for suffix in ("model", "image", "model.tt0", "rm"):
        np.testing.assert_array_equal(cube(tmp_path / "a", suffix), cube(tmp_path / "b", suffix))


def test_the_memory_check_counts_every_stokes_parameter(polarised_ms, tmp_path):
    def needed(stokes):
        with pytest.raises(HyperAiriError, match="GB of memory") as refusal:
            run(polarised_ms, tmp_path / "a", stokes=stokes, imsize=200_000, cell="0.01arcsec")
        return float(re.search(r"about ([\d,.]+) GB", str(refusal.value))[1].replace(",", ""))

    assert needed("I") < needed("IV") < 2 * needed("I") < needed("IQUV")


def test_the_report_and_the_comparison_show_polarisation(full):
    text = Page(full["products"]["report.html"]).text
    assert all(words in text for words in ("V in channel", "electric field", "Faraday screen"))
    cube_run = {"specmode": "cube", "deconvolver": "hogbom", "interpolation": "nearest"}
    figures = compare(full["imagename"], niter=1000, **cube_run)
    ours, theirs = figures["linear"].values()
    assert ours["flux"] == pytest.approx(theirs["flux"], rel=0.1)
    assert ours["angle_deg"] == pytest.approx(theirs["angle_deg"], abs=3)
    assert list(figures["by_stokes"]) == list("QUV")
    assert "Polarised flux" in Page(figures["page"]).text


def test_taylor_terms_through_the_drop_in_equal_tclean_s(uneven, tmp_path):
    call = {"vis": str(uneven[CIRCULAR]), "imsize": 48, "cell": "2arcsec", "stokes": "IQUV"}
    call |= {"deconvolver": "mtmfs"}
    dropin.tclean(imagename=str(tmp_path / "a"), **call)
    casatasks().tclean(imagename=str(tmp_path / "b"), **call)
    assert {path.name[1:] for path in tmp_path.glob("a.*")} == {
        path.name[1:] for path in tmp_path.glob("b.*")
    }
    for suffix in ("residual.tt0", "residual.tt1"):
        ours, theirs = (cube(tmp_path / name, suffix)[..., *BRIGHT] for name in "ab")
        np.testing.assert_allclose(ours, theirs, atol=0.01)


def test_a_mosaic_has_every_stokes_parameter(uneven, tmp_path):
    call = {"stokes": "IQUV", "gridder": "mosaic", "pbcor": True, "niter": 8}
    run(uneven[LINEAR], tmp_path / "a", deconvolver="airi", **call)
    assert len(cube(tmp_path / "a", "weight")) == 4
    peaks = cube(tmp_path / "a", "image.pbcor")[..., *BRIGHT]
    expected = POINTS[0].shares(WINDOW.frequencies[:2])
    np.testing.assert_allclose(peaks / peaks[0], expected, atol=0.03)
    assert np.isfinite(cube(tmp_path / "a", "poli.pbcor")[..., *BRIGHT]).all()
