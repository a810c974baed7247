import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from pages import Page

from casa_hyperairi import DataError, ParameterError, compare
from casa_hyperairi.casa.clean import run_tclean
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.ms.tables import open_tables
from casa_hyperairi.command import main
from casa_hyperairi.comparison.clean_run import matching_parameters
from casa_hyperairi.comparison.contender import tclean_contender, thyperairi_contender
from casa_hyperairi.report.finished_run import FinishedRun


@pytest.fixture(scope="module")
def figures(case, summary):
    return compare(summary["imagename"], truth=case.folder, niter=1000, nmajor=4)


@pytest.fixture(scope="module")
def cube(case, tmp_path_factory):
    imagename = str(tmp_path_factory.mktemp("cube") / "clean")
    run_tclean(case.parameters() | {"imagename": imagename, "specmode": "cubedata", "niter": 200})
    return imagename


def test_the_two_agree_with_each_other_and_with_the_truth(figures):
    ours, theirs, truth = (figures[name] for name in ("thyperairi", "tclean", "truth"))
    assert ours["spectrum"] == pytest.approx(truth["spectrum"], rel=0.1)
    assert theirs["spectrum"] == pytest.approx(truth["spectrum"], rel=0.2)
    assert figures["difference_rms"] < 0.01 * ours["peak"]
    for side in (ours, theirs):
        assert side["alpha"] == pytest.approx(-0.7, abs=0.25)
        assert side["seconds"] > 0
        assert side["dynamic_range"] == side["peak"] / side["residual_rms"]
    assert ours["scores"]["snr"] > theirs["scores"]["snr"]
    assert ours["scores"]["rdr"] == pytest.approx(truth["rdr"], rel=0.3)


def test_the_figures_are_those_of_casas_own_tasks(figures):
    from casatasks import imstat

    name, theirs = figures["tcleanname"], figures["tclean"]
    assert theirs["residual_rms"] == pytest.approx(imstat(f"{name}.residual.tt0")["rms"][0])
    assert theirs["spectrum"][1] == pytest.approx(imstat(f"{name}.model.tt0")["sum"][0], rel=1e-3)


def test_smoothing_to_the_common_beam_equals_imsmooth(summary, figures, tmp_path):
    from casatasks import imsmooth

    major, minor, angle = figures["beam"].values()
    beam = {"major": f"{major}arcsec", "minor": f"{minor}arcsec", "pa": f"{angle}deg"}
    imsmooth(summary["products"]["image"], targetres=True, outfile=str(tmp_path / "s"), **beam)
    smooth = Product.open(tmp_path / "s")
    ours = thyperairi_contender(FinishedRun.load(summary["imagename"])).restored(2, smooth.beams[2])
    assert ours == pytest.approx(smooth.plane(2), abs=0.01 * float(ours.max()))


def test_the_page_keeps_text_as_text_and_no_table_stays_open(figures, case, field_name):
    page = Page(figures["page"])
    assert field_name in page.text
    assert "script" not in page.tags
    assert "deconvolver = 'mtmfs'" in page.text
    stops = page.text.partition("Stopped by")[2][:99]
    assert re.search("iteration limit|sigma|major cycle|nmajor", stops)
    assert len(page.sources) == 5
    assert not [path for path in open_tables() if path.is_relative_to(case.folder)]


def test_tclean_gets_the_same_selection_and_weighting(summary):
    chosen = {"spw": "0:1~2", "uvrange": ">1klambda", "robust": -1.0, "uvtaper": ["3arcsec"]}
    chosen |= {"specmode": "cube", "start": 1, "nchan": 2}
    run = FinishedRun(
        summary["imagename"], summary | {"parameters": summary["parameters"] | chosen}
    )
    assert chosen.items() <= matching_parameters(run).items()


def test_the_command_takes_a_cube(summary, cube, case, tmp_path, capsys):
    words = [summary["imagename"], f"tcleanname={cube}", "--truth", str(case.folder / "truth.fits")]
    assert main(["compare", *words, "--json", "--outfile", str(tmp_path / "page.html")]) == 0
    theirs = json.loads(capsys.readouterr().out)["tclean"]
    model = Product.open(f"{cube}.model")
    assert theirs["spectrum"] == pytest.approx([model.plane(c).sum() for c in range(3)], rel=1e-4)
    assert theirs["seconds"] is None
    assert math.isfinite(theirs["scores"]["logsnr"])
    assert (tmp_path / "page.html").exists()


def test_a_cubes_channels_are_matched_by_frequency(cube, case):
    assert tclean_contender(cube, np.array(case.freqs[::-1])).mix == pytest.approx(np.eye(3)[::-1])
    assert (tclean_contender(cube, np.array([1.3e9])).mix > 0).all()
    with pytest.raises(DataError, match="do not cover"):
        tclean_contender(cube, np.array([5e9, 5.1e9]))


def test_products_on_other_pixels_are_refused(summary, case, tmp_path):
    other = {"imagename": str(tmp_path / "other"), "cell": "1arcsec", "niter": 1}
    run_tclean(case.parameters() | other)
    with pytest.raises(DataError, match="differ in imsize, cell or phasecenter"):
        compare(summary["imagename"], other["imagename"])


def test_bad_arguments_are_named(summary, cube, case):
    ours = summary["imagename"]
    for error, words, call in [
        (DataError, "imagename.*does not exist", lambda: compare(f"{ours}x")),
        (DataError, "not written by thyperairi", lambda: compare(cube, ours)),
        (DataError, "tcleanname.*does not exist", lambda: compare(ours, f"{cube}x")),
        (DataError, "truth.*planes", lambda: compare(ours, truth=case.folder / "alpha.fits")),
        (ParameterError, "no parameter nitre", lambda: compare(ours, nitre=1)),
        (ParameterError, "savemodel", lambda: compare(ours, savemodel="modelcolumn")),
        (ParameterError, "finished products", lambda: compare(ours, cube, niter=1)),
        (ParameterError, "outfile", lambda: compare(ours, cube, outfile=f"{ours}.model")),
    ]:
        with pytest.raises(error, match=words):
            call()


def test_a_folder_that_compare_did_not_make_is_kept(summary, tmp_path):
    for suffix in ("model", "image", "residual", "psf", "sumwt"):
        shutil.copytree(summary["products"][suffix], tmp_path / f"out.{suffix}")
    Path(tmp_path, "out.compare", "notes").mkdir(parents=True)
    with pytest.raises(DataError, match="in the way"):
        compare(tmp_path / "out")
    assert Path(tmp_path, "out.compare", "notes").exists()
