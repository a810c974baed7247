"""Masks, starting models, spectral-index maps and stops."""

import shutil

import numpy as np
import pytest
from ms_factory import edit_column, make_ms, read_column
from task_runs import BRIGHT, FAINT, casatasks, read, run, tclean

from casa_hyperairi import DataError, HyperAiriError, ParameterError
from casa_hyperairi.casa.models.carried_components import carried
from casa_hyperairi.casa.setup import load_casatools

CIRCLE = "circle[[18pix, 16pix], 5pix]"
REGIONS = f"""#CRTFv0
# Around the sources, as seen from Malargüe
{CIRCLE}
rotbox[[11:59:59.13, +040.00.14.0], [20arcsec, 9arcsec], 30deg] coord=J2000,range=[1.15GHz, 1.45GHz]
-box[[17pix, 11pix], [19pix, 12pix]]
"""


@pytest.fixture(scope="module")
def clean(small_ms, tmp_path_factory):
    """tclean's products, with the region file that masked them."""
    name = tmp_path_factory.mktemp("clean") / "clean"
    name.with_suffix(".crtf").write_text(REGIONS.replace("ü", "u"))
    tclean(small_ms, name, niter=200, mask=f"{name}.crtf")
    return name


def mask_of(vis, name, **options):
    run(vis, name, niter=0, **options)
    return read(name, "mask").pixels


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_a_region_file_gives_tclean_s_mask(small_ms, clean, tmp_path, encoding, newline):
    (tmp_path / "r.crtf").write_text(REGIONS, encoding, newline=newline)
    oracle = read(clean, "mask").pixels
    assert oracle[FAINT].tolist() == [0, 1, 1, 0]
    np.testing.assert_array_equal(
        mask_of(small_ms, tmp_path / "a", mask=tmp_path / "r.crtf"), oracle
    )


def test_images_and_regions_are_joined(small_ms, clean, tmp_path):
    casatasks().exportfits(f"{clean}.mask", str(tmp_path / "m.fits"), stokeslast=True)
    oracle = read(clean, "mask").pixels
    np.testing.assert_array_equal(mask_of(small_ms, tmp_path / "a", mask=f"{clean}.mask"), oracle)
    oracle[2:5, 2:4] = 1
    both = [tmp_path / "m.fits", "box[[1.6pix, 1.6pix], [4.4pix, 3.4pix]]"]
    np.testing.assert_array_equal(mask_of(small_ms, tmp_path / "b", mask=both), oracle)


def test_a_mask_on_other_pixels_and_in_another_frame_is_regridded(small_ms, clean, tmp_path):
    image = load_casatools().image()
    image.open(f"{clean}.mask")
    axes = image.coordsys()
    axes.convertdirection("GALACTIC")
    image.regrid(str(tmp_path / "galactic"), csys=axes.torecord(), axes=[0, 1], method="n").done()
    image.done()
    mask = mask_of(small_ms, tmp_path / "a", mask=tmp_path / "galactic", imsize=[96, 80], cell=1)
    assert mask[2 * FAINT[0], 2 * FAINT[1]].tolist() == [0, 1, 1, 0]
    assert mask[2 * BRIGHT[0], 2 * BRIGHT[1]].all()
    assert 0.9 < mask.mean() / read(clean, "mask").pixels.mean() < 1.6


def test_pbmask_gives_tclean_s_mask(tmp_path):
    vis = make_ms(tmp_path / "a.ms", extent=200)
    options = {"cell": "60arcsec", "pbmask": 0.6, "mask": "box[[0pix, 0pix], [24pix, 39pix]]"}
    for kind in ("user", "pb"):
        tclean(vis, tmp_path / f"b{kind}", niter=1, usemask=kind, **options)
        oracle = read(tmp_path / f"b{kind}", "mask").pixels
        mine = mask_of(vis, tmp_path / f"a{kind}", usemask=kind, **options)
        assert 0.05 < oracle.mean() < 0.6
        assert (mine != oracle).mean() < 2e-3


def test_the_model_stays_inside_the_mask(small_ms, tmp_path):
    run(small_ms, tmp_path / "a", niter=15, mask=CIRCLE)
    model, mask = (read(tmp_path / "a", suffix).pixels for suffix in ("model", "mask"))
    components = carried(tmp_path / "a.model", "I", 4)
    assert all(mask[x, y].all() for x, y in np.rint(components.positions).astype(int))
    # Only the wings of a component between pixels may cross the mask's edge.
    wings = np.moveaxis(components.deposited(np.zeros((4, 48, 40), np.float32)), 0, 2)
    np.testing.assert_array_equal(model[mask == 0], wings[mask == 0])
    assert model[:, :, 1].sum() > 0.7


@pytest.mark.parametrize(
    "mask", ["missing.crtf", "circle[[18pix, 16pix]]", "circle[[900pix, 900pix], 5pix]"]
)
def test_a_bad_mask_is_refused_and_leaves_nothing(small_ms, tmp_path, mask):
    with pytest.raises(ParameterError, match="mask"):
        run(small_ms, tmp_path / "a", mask=mask)
    assert not list(tmp_path.iterdir())


def test_a_ds9_file_is_refused(small_ms, tmp_path):
    (tmp_path / "a.reg").write_text('# Region file format: DS9\nfk5\ncircle(180,40,10")\n')
    with pytest.raises(ParameterError, match="CRTF"):
        run(small_ms, tmp_path / "a", mask=tmp_path / "a.reg")


def test_startmodel_is_subtracted_as_tclean_does(small_ms, clean, tmp_path):
    run(small_ms, tmp_path / "a", niter=0, startmodel=f"{clean}.model")
    tclean(small_ms, tmp_path / "b", niter=0, startmodel=f"{clean}.model")
    for suffix in ("model", "residual", "image"):
        mine, oracle = (read(tmp_path / name, suffix).pixels for name in "ab")
        assert np.abs(mine - oracle).max() < 0.02


@pytest.mark.parametrize(("suffix", "cell"), [("model", 0.8), ("model", 3), ("smooth", 2)])
def test_startmodel_keeps_its_flux_on_other_pixels(small_ms, clean, tmp_path, suffix, cell):
    source = f"{clean}.model"
    if suffix == "smooth":
        source = str(tmp_path / "smooth")
        casatasks().imsmooth(
            f"{clean}.model", major="6arcsec", minor="5arcsec", pa="0deg", outfile=source
        )
    summary = run(small_ms, tmp_path / "a", niter=0, startmodel=source, cell=cell, imsize=90)
    np.testing.assert_allclose(summary["flux"], read(clean, "model").pixels.sum((0, 1)), rtol=0.01)
    assert summary["residual_peak"][1] < 0.3


def test_taylor_terms_start_every_plane(small_ms, tmp_path):
    tclean(
        small_ms, tmp_path / "b", niter=50, specmode="mfs", deconvolver="mtmfs", reffreq="1.3GHz"
    )
    terms = [f"{tmp_path}/b.model.tt{order}" for order in (0, 1)]
    summary = run(small_ms, tmp_path / "a", niter=0, startmodel=terms)
    tt0, tt1 = (read(tmp_path / "b", f"model.tt{order}").pixels.sum() for order in (0, 1))
    expected = tt0 + tt1 * (np.array(summary["frequencies"]) / 1.3e9 - 1)
    np.testing.assert_allclose(summary["flux"], expected, rtol=1e-4)


def test_iterations_begin_at_startmodel(small_ms, clean, tmp_path):
    options = {"niter": 1, "accelerate": False}
    warm = run(small_ms, tmp_path / "a", startmodel=f"{clean}.model", **options)
    cold = run(small_ms, tmp_path / "b", **options)
    assert warm["residual_peak"][1] < 0.5 * cold["residual_peak"][1]


@pytest.mark.parametrize("name", ["startmodel", "alpha", "shelf"])
def test_a_missing_file_is_named(small_ms, tmp_path, name):
    with pytest.raises(HyperAiriError, match="nowhere"):
        run(small_ms, tmp_path / "a", **{name: tmp_path / "nowhere"})
    assert not list(tmp_path.iterdir())


def test_a_measurement_set_is_no_image(small_ms, tmp_path):
    with pytest.raises(DataError, match="startmodel"):
        run(small_ms, tmp_path / "a", startmodel=small_ms)


def test_alpha_as_a_number_or_an_image(small_ms, clean, tmp_path):
    flat = str(tmp_path / "flat")
    casatasks().immath(f"{clean}.psf", expr="0*IM0-2", chans="0", outfile=flat)
    models = []
    for name, alpha in (("a", -2), ("b", flat), ("c", 2)):
        run(small_ms, tmp_path / name, specmode="mvc", nchan=4, niter=5, alpha=alpha, fixalpha=True)
        models.append(read(tmp_path / name, "model").pixels)
    np.testing.assert_allclose(models[1], models[0], atol=1e-5)
    assert np.abs(models[2] - models[0]).max() > 1e-3


def test_threshold_nsigma_and_nmajor_stop_the_run(small_ms, tmp_path):
    shallow = run(small_ms, tmp_path / "a", threshold="300mJy")
    assert shallow["stop_reason"] == "threshold"
    assert max(shallow["residual_peak"]) < 0.3
    assert run(small_ms, tmp_path / "b", nsigma=6)["stop_reason"] == "nsigma"
    assert run(small_ms, tmp_path / "c", nmajor=1, niter=20)["major_cycles"] == 1


def test_predicting_a_stored_model_needs_no_imaging(small_ms, clean, tmp_path):
    options = {"niter": 0, "calcres": False, "calcpsf": False, "savemodel": "modelcolumn"}
    for name, task in (("a", run), ("b", tclean)):
        shutil.copytree(small_ms, tmp_path / f"{name}.ms")
        task(
            tmp_path / f"{name}.ms",
            tmp_path / name,
            startmodel=f"{clean}.model",
            restoration=False,
            **options,
        )
    mine, oracle = (read_column(tmp_path / f"{name}.ms", "MODEL_DATA") for name in "ab")
    assert np.abs(oracle).max() > 1
    assert np.abs(mine - oracle).max() < 0.03


def test_self_calibration_lowers_the_residual(tmp_path):
    vis = make_ms(tmp_path / "a.ms", noise=0.02)
    times = np.unique(read_column(vis, "TIME"), return_inverse=True)[1]
    phases = np.random.default_rng(1).normal(0, 0.4, (10, times.max() + 1))
    first, second = (phases[read_column(vis, f"ANTENNA{n}"), times] for n in (1, 2))
    edit_column(vis, "DATA", lambda data: data * np.exp(1j * (first - second)))
    options = {"specmode": "mvc", "nchan": 4, "gridder": "wgridder", "savemodel": "modelcolumn"}
    options["niter"] = 20
    before = run(vis, tmp_path / "a", **options)
    casatasks().gaincal(str(vis), str(tmp_path / "gains"), solint="int", calmode="p", refant="0")
    casatasks().applycal(str(vis), gaintable=[str(tmp_path / "gains")], flagbackup=False)
    after = run(vis, tmp_path / "a", **options)
    assert np.mean(after["residual_rms"]) < 0.5 * np.mean(before["residual_rms"])
    assert any("checksum of the visibilities" in warning for warning in after["warnings"])
