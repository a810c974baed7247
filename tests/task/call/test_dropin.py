"""casa_hyperairi.dropin.tclean beside tclean: its products, its dictionary and its habits."""

import inspect
import json
import shutil

import numpy as np
import pytest
from mpi_launchers import mpich, start
from ms_factory import Window, make_ms, read_column
from task_runs import BRIGHT, FAINT, assert_same_record, casatasks, read

from casa_hyperairi import HyperAiriError, dropin

FIELD = {"imsize": [48, 40], "cell": "2arcsec", "weighting": "briggs"}
CLEAN = {"niter": 300, "threshold": "20mJy"}
LEFT = "box[[0pix, 0pix], [23pix, 39pix]]"
RIGHT = "box[[24pix, 0pix], [47pix, 39pix]]"
ON_RANKS = """
import json, os, sys
from casa_hyperairi.dropin import tclean

for call in json.loads(sys.argv[1]):
    summary = tclean(imagename="many", parallel=True, **call)
if os.environ["PMI_RANK"] == "2":
    json.dump(summary["summaryminor"][0][0][0], open("entry.json", "w"))
"""


def ours(vis, name, **parameters):
    return dropin.tclean(vis=str(vis), imagename=str(name), **FIELD | parameters)


def theirs(vis, name, **parameters):
    return casatasks().tclean(vis=str(vis), imagename=str(name), **FIELD | parameters)


def suffixes(name):
    return {path.name.partition(".")[2] for path in name.parent.glob(f"{name.name}.*")} - {"gridwt"}


def peak(name, suffix="residual"):
    return np.abs(read(name, suffix).pixels).max()


@pytest.fixture(scope="module")
def masked(small_ms, tmp_path_factory):
    """A finished run that was confined to the bright source's half of the image."""
    name = tmp_path_factory.mktemp("dropin") / "left"
    ours(small_ms, name, niter=5, mask=LEFT)
    return name


def test_the_signature_is_tclean_s():
    mine, oracle = (inspect.signature(f).parameters for f in (dropin.tclean, casatasks().tclean))
    assert [(n, p.default) for n, p in mine.items()] == [(n, p.default) for n, p in oracle.items()]


@pytest.mark.parametrize(
    "call",
    [
        {"restoration": False, "mask": LEFT},
        {"restoration": False, "calcres": False, "deconvolver": "mtmfs"},
        CLEAN | {"pbcor": True},
        CLEAN | {"deconvolver": "mtmfs", "reffreq": "1.2GHz"},
        {"niter": 1, "gain": 1e-5, "deconvolver": "mtmfs", "nterms": 1},
        {"deconvolver": "mtmfs", "specmode": "mvc", "nchan": 4},
        {"niter": 1, "gain": 1e-5, "specmode": "cube", "stokes": "RRLL", "fullsummary": True},
    ],
    ids=str,
)
def test_a_call_leaves_what_tclean_leaves(small_ms, tmp_path, call):
    mine, oracle = ours(small_ms, tmp_path / "a", **call), theirs(small_ms, tmp_path / "b", **call)
    assert mine.keys() == oracle.keys()
    assert mine["stopcode"] == oracle["stopcode"]
    assert mine["summaryminor"][0].keys() == oracle["summaryminor"][0].keys()
    assert suffixes(tmp_path / "a") == suffixes(tmp_path / "b")
    for suffix in suffixes(tmp_path / "b"):
        a, b = read(tmp_path / "a", suffix), read(tmp_path / "b", suffix)
        assert (a.pixels.shape, a.unit) == (b.pixels.shape, b.unit), suffix
        np.testing.assert_allclose(a.beams, b.beams, rtol=0.02, err_msg=suffix)
        if call.get("specmode") != "mvc":
            assert_same_record(a.coordinates, b.coordinates, suffix)
        if suffix in ("image", "image.tt0", "psf", "psf.tt0", "mask"):
            assert np.abs(a.pixels - b.pixels).max() < 0.04, suffix


def test_threshold_and_nsigma_hold_for_the_residual_on_disk(small_ms, tmp_path):
    """The threshold is above the peaks of the band's noise, and below those of its planes'."""
    nothing = ours(small_ms, tmp_path / "a", niter=1000, threshold="2Jy")
    assert (nothing["stopcode"], nothing["iterdone"], peak(tmp_path / "a", "model")) == (2, 0, 0)
    shallow = ours(small_ms, tmp_path / "a", niter=1000, threshold="3.5mJy")
    assert shallow["stopcode"] == 2
    assert peak(tmp_path / "a") < 3.5e-3
    assert shallow["summaryminor"][0][0][0]["peakRes"] == pytest.approx([peak(tmp_path / "a")])
    deep = ours(small_ms, tmp_path / "a", niter=1000, nsigma=5.0, fullsummary=True)
    residual = read(tmp_path / "a", "residual").pixels
    assert deep["stopcode"] == 8
    assert peak(tmp_path / "a") < 5 * 1.4826 * np.median(np.abs(residual))
    flux = shallow["summaryminor"][0][0][0]["modelFlux"]
    assert deep["summaryminor"][0][0][0]["startModelFlux"] == pytest.approx(flux, rel=1e-3)


def test_a_small_niter_gives_a_finished_model(masked):
    assert read(masked, "model").pixels.sum() == pytest.approx(1, rel=0.1)
    assert abs(read(masked, "residual").pixels[BRIGHT]) < 0.02


def test_a_dirty_image_has_a_mask_of_its_emission(small_ms, tmp_path):
    call = {"niter": 1, "gain": 1e-5, "usemask": "auto-multithresh", "sidelobethreshold": 1.5}
    assert ours(small_ms, tmp_path / "a", **call)["iterdone"] == 0
    theirs(small_ms, tmp_path / "b", **call)
    mine, oracle = (read(tmp_path / name, "mask").pixels > 0 for name in "ab")
    assert not read(tmp_path / "a", "model").pixels.any()
    assert (mine & oracle).sum() > 0.7 * (mine | oracle).sum() > 0


def test_a_copied_model_is_subtracted_and_a_copied_mask_confines(small_ms, masked, tmp_path):
    shutil.copytree(f"{masked}.model", tmp_path / "a.model")
    shutil.copytree(f"{masked}.model", tmp_path / "b.model")
    ours(small_ms, tmp_path / "a")
    theirs(small_ms, tmp_path / "b")
    mine, oracle = (read(tmp_path / name, "residual").pixels for name in "ab")
    assert np.abs(mine - oracle).max() < 0.01
    shutil.copytree(f"{masked}.mask", tmp_path / "c.mask")
    ours(small_ms, tmp_path / "c", niter=100, threshold="0.1Jy")
    assert read(tmp_path / "c", "model").pixels[:24].sum() > 0.5
    assert not read(tmp_path / "c", "model").pixels[30:].any()


def test_a_dirty_image_s_peak_is_that_inside_an_earlier_mask(small_ms, tmp_path):
    ours(small_ms, tmp_path / "a", niter=1, gain=1e-5, mask=RIGHT)
    shutil.copytree(tmp_path / "a.mask", tmp_path / "b.mask")
    mine, oracle = ours(small_ms, tmp_path / "a"), theirs(small_ms, tmp_path / "b")
    peaks = [summary["summaryminor"][0][0][0]["peakRes"][0] for summary in (mine, oracle)]
    assert peaks[0] == pytest.approx(peaks[1], rel=0.01)
    assert peaks[0] < 0.6


def test_mvc_makes_as_many_planes_as_tclean(tmp_path):
    vis = make_ms(tmp_path / "a.ms", windows=[Window(1e9, 25e6, 32)], antennas=6, times=4)
    call = {"specmode": "mvc", "deconvolver": "mtmfs", "restoration": False}
    ours(vis, tmp_path / "a", **call)
    theirs(vis, tmp_path / "b", **call)
    assert read(tmp_path / "a", "psf").pixels.shape == read(tmp_path / "b", "psf").pixels.shape


def test_ranks_leave_the_serial_images_and_dictionary(small_ms, tmp_path):
    """Of the three ranks, one has no plane. The second call takes up the first's model and mask."""
    call = FIELD | {"vis": str(small_ms), "spw": "0:0;3", "deconvolver": "mtmfs", "niter": 99}
    call |= {"usemask": "auto-multithresh", "fullsummary": True}
    calls = [call | {"threshold": "0.1Jy"}, call | {"nsigma": 2.0}]
    done = start(mpich(3), "-c", ON_RANKS, json.dumps(calls), cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    *_, serial = (dropin.tclean(imagename=str(tmp_path / "one"), **each) for each in calls)
    for suffix in suffixes(tmp_path / "one"):
        mine, oracle = (read(tmp_path / name, suffix).pixels for name in ("many", "one"))
        assert np.abs(mine - oracle).max() <= 1e-3 * np.abs(oracle).max() + 1e-6, suffix
    entry = json.loads((tmp_path / "entry.json").read_text())
    for key, values in serial["summaryminor"][0][0][0].items():
        assert entry[key] == pytest.approx(values, rel=1e-3), key


def test_a_new_mask_keeps_the_model_that_lies_outside_it(small_ms, masked, tmp_path):
    shutil.copytree(f"{masked}.model", tmp_path / "a.model")
    ours(small_ms, tmp_path / "a", niter=100, mask=RIGHT)
    image, residual = (read(tmp_path / "a", suffix).pixels for suffix in ("image", "residual"))
    assert (image - residual)[BRIGHT] == pytest.approx(1, rel=0.1)
    assert (image - residual)[FAINT] == pytest.approx(0.4, rel=0.15)
    assert not read(tmp_path / "a", "mask").pixels[:24].any()


def test_taylor_terms_are_restored_again_and_predicted(small_ms, tmp_path):
    vis, name = shutil.copytree(small_ms, tmp_path / "a.ms"), tmp_path / "out"
    terms = {"deconvolver": "mtmfs"}
    again = terms | {"calcres": False, "calcpsf": False}
    theirs(vis, name, **terms, **CLEAN)
    for suffix in suffixes(name):
        shutil.copytree(f"{name}.{suffix}", tmp_path / f"b.{suffix}")
    ours(vis, name, **again, restoringbeam="14arcsec", pbcor=True)
    theirs(vis, tmp_path / "b", **again, restoringbeam="14arcsec", pbcor=True)
    assert suffixes(name) == suffixes(tmp_path / "b")
    for suffix in ("image.tt0", "image.tt1", "image.tt0.pbcor"):
        mine, oracle = (read(each, suffix).pixels for each in (name, tmp_path / "b"))
        assert np.abs(mine - oracle).max() < 0.01, suffix
    summary = ours(vis, name, **again, restoration=False, savemodel="modelcolumn")
    assert summary["summaryminor"][0][0][0]["peakRes"][0] < 0.021
    assert np.abs(read_column(vis, "MODEL_DATA") - read_column(vis, "DATA")).mean() < 0.1


@pytest.mark.parametrize(
    ("call", "word"),
    [
        ({"niter": 9, "mask": RIGHT}, "mask"),
        ({"startmodel": "other.model"}, "startmodel"),
        ({"imsize": 32}, "imagename"),
        ({"niter": -1}, "niter"),
        ({"specmode": "mvc"}, "mtmfs"),
        ({"specmode": "cube", "deconvolver": "mtmfs"}, "mtmfs"),
        ({"niter": 9, "weighting": "briggsbwtaper"}, "briggsbwtaper"),
    ],
    ids=str,
)
def test_what_tclean_refuses_is_refused(small_ms, masked, call, word):
    before = suffixes(masked)
    with pytest.raises(HyperAiriError, match=word):
        ours(small_ms, masked, **call)
    assert suffixes(masked) == before
