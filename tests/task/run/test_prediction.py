"""savemodel with a stored model: it is predicted rightly, or nothing is written."""

import shutil

import numpy as np
import pytest
from ms_factory import Window, make_ms, read_column, set_cells
from task_runs import BRIGHT, FIELD, casatasks, contents, read, run, tclean

from casa_hyperairi import DataError, dropin
from casa_hyperairi.casa.setup import load_casatools

SAVE = {"niter": 0, "savemodel": "modelcolumn"}
PREDICT = SAVE | {"calcres": False, "calcpsf": False}
TAYLOR = {"specmode": "mfs", "deconvolver": "mtmfs", "nterms": 2}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Two windows; our model of the first, and tclean's models with their visibilities."""
    folder = tmp_path_factory.mktemp("stored")
    windows = [Window(1.0e9, 0.1e9), Window(1.45e9, 0.1e9)]
    vis = make_ms(folder / "a.ms", windows=windows, noise=0.02, times=8)
    (folder / "images").mkdir()
    for name, options in (("taylor", TAYLOR), ("clean", {"specmode": "mfs"})):
        tclean(vis, folder / "images" / name, niter=60, savemodel="modelcolumn", **options)
        np.save(folder / f"{name}.npy", read_column(vis, "MODEL_DATA"))
    run(vis, folder / "images/ours", spw="0", specmode="mvc", niter=60, savemodel="modelcolumn")
    return folder


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "copy")


def misfit(vis, expected, where=np.s_[:]):
    model = read_column(vis, "MODEL_DATA")
    return np.linalg.norm((model - expected)[where]) / np.linalg.norm(expected[where])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("taylor", PREDICT | TAYLOR),
        ("taylor", SAVE | TAYLOR),
        ("clean", SAVE | {"specmode": "mfs"}),
        ("clean", PREDICT | {"specmode": "mvc", "imsize": 16, "cell": "3arcsec"}),
        ("clean", PREDICT | {"phasecenter": "J2000 180.003deg 40.002deg"}),
    ],
)
def test_tcleans_models_are_predicted_and_left_alone(folder, name, options):
    before = contents(folder / "images")
    run(folder / "a.ms", folder / "images" / name, **options)
    assert misfit(folder / "a.ms", np.load(folder / f"{name}.npy")) < 0.01
    assert contents(folder / "images") == before


def test_the_drop_in_predicts_tclean_s_terms_and_leaves_them_alone(folder):
    before, vis = contents(folder / "images"), str(folder / "a.ms")
    dropin.tclean(vis=vis, imagename=folder / "images/taylor", **FIELD | PREDICT | TAYLOR)
    assert misfit(vis, np.load(folder / "taylor.npy")) < 0.01
    assert contents(folder / "images") == before


def test_a_model_that_is_off_its_reference_pixel_is_predicted_exactly(folder):
    part = str(folder / "part.model")
    casatasks().imsubimage(str(folder / "images/clean.model"), part, box="5,2,46,38")
    run(folder / "a.ms", folder / "part", **PREDICT)
    assert misfit(folder / "a.ms", np.load(folder / "clean.npy")) < 0.01


@pytest.mark.parametrize("options", [SAVE, PREDICT])
def test_our_model_is_carried_to_another_window(folder, options):
    vis, before = folder / "a.ms", contents(folder / "images")
    second = np.s_[:, :, read_column(vis, "DATA_DESC_ID") == 1]
    set_cells(vis, "MODEL_DATA", second, 7)
    summary = run(vis, folder / "images/ours", spw="1", specmode="mvc", **options)
    assert misfit(vis, read_column(vis, "DATA"), second) < 0.08
    assert "extrapolated" in str(summary["warnings"])
    assert contents(folder / "images") == before


def test_predicting_our_own_model_again_rewrites_nothing(folder):
    vis, before = folder / "a.ms", contents(folder / "images")
    first = np.s_[:, :, read_column(vis, "DATA_DESC_ID") == 0]
    expected = read_column(vis, "MODEL_DATA")
    for channels in ("0", "0:0~2"):
        set_cells(vis, "MODEL_DATA", np.s_[:, :3], 7)
        run(vis, folder / "images/ours", spw=channels, specmode="mvc", **PREDICT)
        assert misfit(vis, expected, first) < 1e-5
    assert contents(folder / "images") == before


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("mistyped", PREDICT, "Check imagename"),
        ("mistyped", SAVE, "Check imagename"),
        ("ours", PREDICT | {"phasecenter": "J2000 180deg 40.2deg"}, "another part of the sky"),
        ("dirty", PREDICT, "no flux"),
    ],
)
def test_without_a_model_nothing_is_written(folder, name, options, cause):
    run(folder / "a.ms", folder / "images/dirty", niter=0, spw="0")
    before = contents(folder)
    with pytest.raises(DataError, match=cause):
        run(folder / "a.ms", folder / "images" / name, spw="0", **options)
    assert contents(folder) == before


def test_a_line_cube_is_not_carried_to_another_window(folder):
    run(folder / "a.ms", folder / "line", niter=0, spw="0", startmodel=folder / "images/ours.model")
    before = contents(folder)
    with pytest.raises(DataError, match="selected frequencies"):
        run(folder / "a.ms", folder / "line", spw="1", **PREDICT)
    assert contents(folder) == before


@pytest.mark.parametrize(("specmode", "channel"), [("mvc", 1), ("cube", 3)])
def test_a_flagged_plane_gets_the_model_of_the_spectral_fit(folder, specmode, channel):
    vis = folder / "a.ms"
    set_cells(vis, "FLAG", np.s_[:, channel], True)
    start = {"startmodel": folder / "images/ours.model", "niter": 1, "accelerate": False}
    run(vis, folder / "b", spw="0", specmode=specmode, savemodel="modelcolumn", **start)
    plane = np.s_[:, channel, read_column(vis, "DATA_DESC_ID") == 0]
    assert misfit(vis, read_column(vis, "DATA"), plane) < 0.05


def test_an_empty_entry_of_startmodel_is_a_term_of_zero(folder):
    slope = folder / "images/taylor.model.tt1"
    summary = run(folder / "a.ms", folder / "b", niter=0, spw="0", startmodel=["", str(slope)])
    reffreq = (1.0e9 + 1.75e9) / 2
    offsets = np.array(summary["frequencies"]) / reffreq - 1
    expected = read(folder / "images/taylor", "model.tt1").pixels[BRIGHT] * offsets
    np.testing.assert_allclose(read(folder / "b", "model").pixels[BRIGHT], expected, rtol=1e-3)


def test_masks_and_models_are_taken_from_their_own_spectral_frame(tmp_path):
    vis = make_ms(tmp_path / "a.ms", windows=[Window(1.4e9, 4e3, 24, frame="TOPO")], times=2)
    run(vis, tmp_path / "lsrk", niter=0)
    image = load_casatools().image()
    image.open(str(tmp_path / "lsrk.model"))
    pixels = image.getchunk()
    pixels[18, 16, 0, 11:13] = 1
    image.putchunk(pixels)
    image.done()
    lit = str(tmp_path / "lsrk.model")
    run(vis, tmp_path / "bary", niter=0, outframe="BARY", mask=lit, startmodel=lit)
    for suffix in ("mask", "model"):
        assert np.flatnonzero(read(tmp_path / "bary", suffix).pixels[BRIGHT]).tolist() == [11, 12]
