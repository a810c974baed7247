"""outlierfile: several images of one sky."""

import shutil

import numpy as np
import pytest
from mpi_launchers import mpich, start
from ms_factory import REFERENCE_HZ, Source, make_ms, read_column, set_cells
from task_runs import BRIGHT, FIELD, contents, read, run, tclean

from casa_hyperairi import HyperAiriError, dropin

NEAR, FAR = Source(1.0, 12.0, -8.0, -0.7), Source(20.0, 0.0, 252.6, 0.5)
NOISE = 0.02
ON_FAR = "imsize=[24,24]\nphasecenter=J2000 180deg 40.07deg\n"
ON_NEAR = "imsize=[20,20]\ncell=[2arcsec,2arcsec]\nphasecenter=J2000 180.00435deg 39.997778deg\n"
SAVE = {"savemodel": "modelcolumn", "gridder": "wgridder", "specmode": "mvc"}
PREDICT = {"niter": 0, "calcres": False, "calcpsf": False, "savemodel": "modelcolumn"}


def outliers(folder, **fields):
    text = "".join(f"imagename={folder / name}\n{lines}" for name, lines in fields.items())
    (folder / "outliers.txt").write_text(text)
    return str(folder / "outliers.txt")


def spectrum(source):
    return source.flux * (np.array([1.0e9, 1.2e9, 1.4e9, 1.6e9]) / REFERENCE_HZ) ** source.alpha


def scatter(vis):
    return np.std((read_column(vis, "DATA") - read_column(vis, "MODEL_DATA")).real)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outliers")
    vis = make_ms(folder / "a.ms", [NEAR, FAR], noise=NOISE, times=8)
    file = outliers(folder, far=ON_FAR, near=ON_NEAR)
    return folder, run(vis, folder / "main", outlierfile=file, niter=60, **SAVE)


@pytest.fixture
def folder(made, tmp_path):
    return shutil.copytree(made[0], tmp_path / "copy")


def test_each_source_is_in_one_model_and_every_residual_is_noise(made):
    folder, summary = made
    far, near = summary["outliers"]
    np.testing.assert_allclose(far["flux"], spectrum(FAR), rtol=0.005)
    np.testing.assert_allclose(near["flux"], spectrum(NEAR), rtol=0.03)
    assert np.abs(summary["flux"]).max() < 0.02
    for field in (summary, far, near):
        assert max(np.divide(field["residual_rms"], field["rms"])) < 1.3
    assert scatter(folder / "a.ms") == pytest.approx(NOISE, rel=0.05)
    assert list(summary["summaryminor"]) == [0, 1, 2]


def test_an_image_shows_the_sky_that_another_field_owns(made):
    folder = made[0]
    assert not read(folder / "main", "mask").pixels[BRIGHT].any()
    for name, pixel in (("main", BRIGHT), ("near", (10, 10))):
        peaks = read(folder / name, "image").pixels[pixel]
        np.testing.assert_allclose(peaks, spectrum(NEAR), rtol=0.02)
        assert read(folder / name, "image.tt0").pixels[pixel] == pytest.approx(1, rel=0.02)


def test_niter_0_subtracts_and_predicts_every_stored_field(folder):
    vis, file = folder / "a.ms", outliers(folder, far=ON_FAR, near=ON_NEAR)
    set_cells(vis, "MODEL_DATA", np.s_[:], 0)
    run(vis, folder / "main", outlierfile=file, **SAVE | PREDICT)
    assert scatter(vis) == pytest.approx(NOISE, rel=0.05)
    taylor = {"specmode": "mfs", "deconvolver": "mtmfs", "gridder": "wgridder"}
    summary = run(vis, folder / "main", outlierfile=file, niter=0, **taylor)
    assert max(np.divide(summary["residual_rms"], summary["rms"])) < 1.3
    slope = np.polyfit(np.array([1.0, 1.2, 1.4, 1.6]) / 1.3 - 1, spectrum(NEAR), 1)[0]
    assert read(folder / "main", "image.tt1").pixels[BRIGHT] == pytest.approx(slope, rel=0.05)


def test_tcleans_overlapping_models_are_predicted_once(small_ms, tmp_path):
    vis, file = shutil.copytree(small_ms, tmp_path / "a.ms"), outliers(tmp_path, near=ON_NEAR)
    options = {"outlierfile": file, "specmode": "mfs", "savemodel": "modelcolumn"}
    tclean(vis, tmp_path / "main", niter=40, **options)
    expected = read_column(vis, "MODEL_DATA")
    set_cells(vis, "MODEL_DATA", np.s_[:], 0)
    run(vis, tmp_path / "main", **options | PREDICT)
    assert np.abs(read_column(vis, "MODEL_DATA") - expected).max() < 0.03


def test_the_drop_in_makes_tclean_s_dirty_images(folder):
    options = FIELD | {"specmode": "mfs", "weighting": "briggs", "vis": str(folder / "a.ms")}
    theirs = tclean(imagename=folder / "t", outlierfile=outliers(folder, t1=ON_FAR), **options)
    ours = dropin.tclean(imagename=folder / "d", outlierfile=outliers(folder, d1=ON_FAR), **options)
    assert ours["summaryminor"].keys() == theirs["summaryminor"].keys()
    assert {p.suffix for p in folder.glob("d1.*")} == {p.suffix for p in folder.glob("t1.*")}
    for suffix, tolerance in (("psf", 0.01), ("residual", 0.2)):
        mine, oracle = (read(folder / name, suffix).pixels for name in ("d1", "t1"))
        assert np.abs(mine - oracle)[4:-4, 4:-4].max() < tolerance


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({"main": ON_FAR}, {}, "two fields would both write"),
        ({"far": "phasecenter=J2000 north"}, {}, "in the field .*far.*phasecenter"),
        ({"far": ON_FAR + "mask=nowhere.crtf"}, {}, "in the field .*far.*nowhere"),
        ({"far": ON_FAR}, {"gridder": "mosaic"}, "mosaic"),
        ({"far": ON_FAR, "new": ON_FAR}, PREDICT, "new.model"),
    ],
)
def test_a_fault_in_any_field_leaves_everything_as_it_was(folder, fields, options, message):
    file = outliers(folder, **fields)
    before = contents(folder)
    with pytest.raises(HyperAiriError, match=message):
        run(folder / "a.ms", folder / "main", outlierfile=file, **options)
    assert contents(folder) == before


def test_ranks_give_the_serial_fields(folder):
    """The outlier has one plane, so one of the ranks has none of it."""
    (folder / "o.txt").write_text(f"imagename=ranks.far\nnchan=1\n{ON_FAR}")
    options = FIELD | SAVE | {"vis": "a.ms", "niter": 15, "nthreads": 1, "outlierfile": "o.txt"}
    options["spw"] = "0:0~1"
    script = (
        f"import casa_hyperairi as h; h.thyperairi(imagename='ranks', **{options!r}, parallel=True)"
    )
    done = start(mpich(2), "-c", script, cwd=folder)
    assert done.returncode == 0, done.stdout
    predicted = read_column(folder / "a.ms", "MODEL_DATA")
    file = outliers(folder, **{"alone.far": f"nchan=1\n{ON_FAR}"})
    options |= {"vis": folder / "a.ms", "outlierfile": file}
    run(imagename=folder / "alone", **options)
    for suffix in ("model", "residual", "far.model", "far.image", "far.residual"):
        ours, serial = (read(folder / name, suffix).pixels for name in ("ranks", "alone"))
        assert np.abs(ours - serial).max() <= 1e-4 * np.abs(serial).max()
    np.testing.assert_allclose(predicted, read_column(folder / "a.ms", "MODEL_DATA"), atol=1e-3)
