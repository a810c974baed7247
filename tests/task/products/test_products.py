"""The products beside tclean's, and in the hands of CASA's tasks and astropy."""

import json
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from ms_factory import Source, Window, edit_column, make_ms
from task_runs import BRIGHT, FAINT, assert_same_record, casatasks, read, run, tclean

from casa_hyperairi import DataError
from casa_hyperairi.casa.images.files import open_image
from casa_hyperairi.casa.setup import load_casatools

CUBES = ("model", "image", "residual", "psf", "sumwt", "pb", "mask", "image.pbcor")
MAPS = ("alpha", "alpha.error", "beta", "model.tt0", "image.tt0", "alpha.pbcor", "image.tt0.pbcor")
WIDE = {"cell": "60arcsec", "niter": 0, "pbcor": True}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("products")


@pytest.fixture(scope="module")
def summary(small_ms, folder):
    return run(small_ms, folder / "ours", specmode="mvc", nchan=4, pbcor=True, fullsummary=True)


@pytest.fixture(scope="module")
def ours(summary):
    return summary["imagename"]


@pytest.fixture(scope="module")
def theirs(small_ms, folder):
    tclean(small_ms, folder / "theirs", niter=300, threshold="5mJy", pbcor=True)
    return folder / "theirs"


@pytest.fixture(scope="module")
def compact_ms(folder):
    """An array whose image spans the primary beam."""
    return make_ms(folder / "compact.ms", [Source(1, 360, -240)], noise=0.01, extent=200)


def test_the_summary_tells_what_is_on_disk(summary, ours, folder):
    assert set(summary["products"]) == {*CUBES, *MAPS, "cl"}
    assert not (folder / "ours.partial").exists()
    np.testing.assert_allclose(summary["flux"], read(ours, "model").pixels.sum((0, 1)), rtol=1e-5)
    rms = np.sqrt((read(ours, "residual").pixels ** 2).mean((0, 1)))
    np.testing.assert_allclose(summary["residual_rms"], rms, rtol=1e-5)
    np.testing.assert_allclose(summary["beams"], read(ours, "image").beams, rtol=1e-5)
    assert summary["history"][-1]["iteration"] == summary["iterations"] > 0
    assert summary["seconds"]["total"] > summary["seconds"]["writing"] > 0
    assert json.loads(json.dumps(summary))["stop_reason"] == summary["stop_reason"]


@pytest.mark.parametrize("suffix", CUBES)
def test_headers_are_tclean_s(ours, theirs, suffix):
    mine, oracle = read(ours, suffix), read(theirs, suffix)
    assert (mine.pixels.shape, mine.unit) == (oracle.pixels.shape, oracle.unit)
    assert mine.beams.shape == oracle.beams.shape
    assert_same_record(mine.coordinates, oracle.coordinates)
    if suffix == "sumwt":
        assert mine.miscinfo["useweightimage"] is oracle.miscinfo["useweightimage"]


@pytest.mark.parametrize(
    "options",
    [
        {"specmode": "mfs", "stokes": "RR", "phasecenter": "GALACTIC 159.3deg 73.29deg"},
        {"specmode": "cubedata", "restfreq": "1.42GHz", "imsize": [33, 21], "cell": [2, 3]},
        {"start": "0km/s", "width": "60000km/s", "nchan": 3, "restfreq": "1.5GHz"}
        | {"veltype": "optical", "outframe": "BARY", "phasecenter": "ICRS 180deg 40.001deg"},
    ],
    ids=["mfs", "cubedata", "optical"],
)
def test_other_axes_are_tclean_s(small_ms, tmp_path, options):
    summary = run(small_ms, tmp_path / "a", niter=0, **options)
    tclean(small_ms, tmp_path / "b", niter=0, **options)
    assert_same_record(*(read(tmp_path / name, "image").coordinates for name in "ab"))
    with open_image(tmp_path / "b.image", "oracle") as image:
        np.testing.assert_allclose(summary["frequencies"], image.frequencies, rtol=1e-9)


def test_the_restored_image_is_comparable_with_tclean_s(ours, theirs):
    mine, oracle = read(ours, "image"), read(theirs, "image")
    np.testing.assert_allclose(mine.beams[:, :2], oracle.beams[:, :2], rtol=0.02)
    assert np.abs(mine.pixels - oracle.pixels).max() < 0.05 * oracle.pixels.max()


def test_every_product_has_history_and_a_format_version(ours):
    for suffix in (*CUBES, *MAPS):
        stored = read(ours, suffix)
        assert {"taskname=thyperairi", "nchan       = 4"} <= set(stored.history)
        assert stored.miscinfo["hyairfmt"] == 1


def test_spectral_maps_hold_falling_and_rising_spectra(ours, summary):
    alpha, image = read(ours, "alpha"), read(ours, "image.tt0")
    assert alpha.pixels[BRIGHT] == pytest.approx(-0.7, abs=0.15)
    assert alpha.pixels[FAINT] == pytest.approx(1.0, abs=0.3)
    assert alpha.valid[BRIGHT]
    assert alpha.valid.mean() < 0.3
    assert image.pixels[BRIGHT] == pytest.approx(1.0, rel=0.1)
    assert image.coordinates["spectral2"]["wcs"]["crval"] == summary["reffreq"] == 1.3e9


def test_casa_s_tasks_take_the_products(ours, tmp_path):
    tasks, image = casatasks(), f"{ours}.image"
    assert tasks.imhead(image, mode="get", hdkey="object") == "target"
    assert tuple(tasks.imstat(image, chans="0")["maxpos"][:2]) == BRIGHT
    fit = tasks.imfit(f"{ours}.image.tt0", box="12,10,24,22")["results"]["component0"]
    assert fit["flux"]["value"][0] == pytest.approx(1.0, rel=0.1)
    tasks.immath([image, f"{ours}.residual"], expr="IM0-IM1", outfile=f"{tmp_path}/a.smooth")
    assert read(tmp_path / "a", "smooth").pixels.min() > -1e-5
    tasks.impbcor(image, f"{ours}.pb", f"{tmp_path}/a.pbcor")
    corrected = read(tmp_path / "a", "pbcor").pixels
    np.testing.assert_allclose(corrected, read(ours, "image.pbcor").pixels, atol=1e-6)


@pytest.mark.parametrize("suffix", ["model", "image", "image.tt0", "alpha"])
def test_astropy_reads_the_exported_coordinates(ours, tmp_path, suffix):
    casatasks().exportfits(f"{ours}.{suffix}", str(tmp_path / "a.fits"))
    with fits.open(tmp_path / "a.fits") as hdus:
        hdus.verify("exception")
        wcs = WCS(hdus[0].header, fix=False)
    centre = wcs.celestial.pixel_to_world(24, 20)
    east, north = centre.spherical_offsets_to(wcs.celestial.pixel_to_world(*BRIGHT))
    assert (centre.ra.deg, centre.dec.deg) == pytest.approx((180, 40))
    assert (east.arcsec, north.arcsec) == pytest.approx((12, -8), abs=1e-3)
    first = 1e9 if suffix in CUBES else 1.3e9
    assert wcs.spectral.wcs_pix2world([0], 0)[0] == pytest.approx(first)


@pytest.mark.parametrize(
    "beam", ["", "common", ["14arcsec", "9arcsec", "30deg"], "3arcsec"], ids=str
)
def test_restoring_tclean_s_own_model_gives_tclean_s_image(small_ms, theirs, tmp_path, beam):
    options = {"niter": 0, "calcres": False, "calcpsf": False, "restoringbeam": beam}
    for name, task in (("a", run), ("b", tclean)):
        for suffix in ("model", "residual", "psf", "sumwt", "pb"):
            shutil.copytree(f"{theirs}.{suffix}", tmp_path / f"{name}.{suffix}")
        task(small_ms, tmp_path / name, **options)
    mine, oracle = read(tmp_path / "a", "image"), read(tmp_path / "b", "image")
    np.testing.assert_allclose(mine.beams, oracle.beams, rtol=1e-3)
    assert np.abs(mine.pixels - oracle.pixels).max() < 2e-3 * oracle.pixels.max()


def test_psfcutoff_and_restoration(small_ms, theirs, tmp_path):
    options = {"niter": 0, "psfcutoff": 0.8, "restoration": False}
    made = run(small_ms, tmp_path / "a", **options)["products"]
    tclean(small_ms, tmp_path / "b", **options)
    mine, oracle = (read(tmp_path / name, "psf").beams[:, :2] for name in "ab")
    np.testing.assert_allclose(mine, oracle, rtol=0.005)
    assert np.abs(mine / read(theirs, "psf").beams[:, :2] - 1).max() > 0.01
    assert "image" not in made


@pytest.mark.parametrize(
    "options",
    [{}, {"pblimit": -0.4}, {"pblimit": 0.5, "phasecenter": "J2000 180.1deg 40.05deg"}],
    ids=str,
)
def test_the_primary_beam_and_its_limit_are_tclean_s(compact_ms, tmp_path, options):
    run(compact_ms, tmp_path / "a", **WIDE, **options)
    tclean(compact_ms, tmp_path / "b", **WIDE, **options)
    for suffix, tolerance in (
        ("pb", 3e-3),
        ("residual", 0.01),
        ("image", 0.01),
        ("image.pbcor", 0.05),
    ):
        mine, oracle = read(tmp_path / "a", suffix), read(tmp_path / "b", suffix)
        assert (mine.valid != oracle.valid).mean() < 2e-3, suffix
        assert np.abs(mine.pixels - oracle.pixels)[mine.valid & oracle.valid].max() < tolerance
    assert not read(tmp_path / "a", "pb").pixels[~mine.valid].any()
    assert 0.1 < read(tmp_path / "a", "image.pbcor").valid.mean() < 0.9


@pytest.mark.parametrize("telescope", ["EVLA", "ALMA", "Nowhere"])
def test_other_telescopes_have_tclean_s_beams(tmp_path, telescope):
    vis = make_ms(tmp_path / "a.ms", extent=200, telescope=telescope, antennas=6, times=4)
    run(vis, tmp_path / "a", **WIDE)
    tclean(vis, tmp_path / "b", **WIDE)
    mine, oracle = read(tmp_path / "a", "pb"), read(tmp_path / "b", "pb")
    assert np.abs(mine.pixels - oracle.pixels)[oracle.valid].max() < 3e-3


def test_a_telescope_with_no_beam_at_all_still_images(tmp_path):
    vis = make_ms(tmp_path / "a.ms", telescope="Nowhere", antennas=6, times=4)
    edit_column(vis / "ANTENNA", "DISH_DIAMETER", np.zeros_like)
    summary = run(vis, tmp_path / "a", niter=0, pbcor=True)
    assert (read(tmp_path / "a", "pb").pixels == 1).all()
    assert "image.pbcor" not in summary["products"]
    assert any("no primary beam" in warning for warning in summary["warnings"])


def test_vptable_replaces_the_beam(compact_ms, tmp_path):
    manager = load_casatools().vpmanager()
    manager.setpbgauss("VLA", halfwidth="20arcmin", maxrad="2deg", reffreq="1GHz")
    manager.saveastable(str(tmp_path / "vp"))
    manager.reset()
    run(compact_ms, tmp_path / "a", **WIDE, vptable=tmp_path / "vp")
    assert read(tmp_path / "a", "pb").pixels[34, 20, 0] == pytest.approx(0.5, abs=0.01)
    assert manager.getvp("VLA")["name"] == "COMMONPB"
    with pytest.raises(DataError, match="vptable"):
        run(compact_ms, tmp_path / "c", **WIDE, vptable=compact_ms)


def test_the_beam_s_spectral_index_is_taken_out(compact_ms, tmp_path):
    tclean(compact_ms, tmp_path / "b", **WIDE)
    gains = read(tmp_path / "b", "pb").pixels[14, 16]
    vis = make_ms(tmp_path / "a.ms", [Source(1, 600, -240, -0.5)], noise=0.005, extent=200)
    edit_column(vis, "DATA", lambda data: data * gains[:, None])
    run(vis, tmp_path / "a", specmode="mvc", nchan=4, gridder="wgridder", **WIDE | {"niter": -1})
    assert read(tmp_path / "a", "alpha").pixels[14, 16] == pytest.approx(-0.5, abs=0.1)
    assert read(tmp_path / "a", "alpha.pbcor").pixels[14, 16] == pytest.approx(-0.5, abs=0.1)
    assert read(tmp_path / "a", "image.tt0.pbcor").pixels[14, 16] == pytest.approx(1, rel=0.1)


def test_a_flagged_plane_is_masked(tmp_path):
    vis = make_ms(tmp_path / "a.ms", windows=[Window(1.6e9, -0.2e9)], noise=0.05)
    edit_column(vis, "FLAG", lambda flags: flags | (np.arange(4) == 2)[:, None])
    summary = run(vis, tmp_path / "a", niter=10, start="1.6GHz", width="-0.2GHz", nchan=4)
    assert summary["frequencies"] == pytest.approx([1.6e9, 1.4e9, 1.2e9, 1e9])
    assert np.isnan(summary["flux"]).tolist() == [False, False, True, False]
    for suffix in ("model", "image", "residual", "psf"):
        stored = read(tmp_path / "a", suffix)
        assert stored.valid.all((0, 1)).tolist() == [True, True, False, True]
        assert stored.pixels.any((0, 1)).tolist() == [True, True, False, True]


@pytest.mark.parametrize("nchan", [1, 2])
def test_one_plane_or_two(small_ms, tmp_path, nchan):
    summary = run(small_ms, tmp_path / "a", specmode="mvc", nchan=nchan, niter=20)
    assert np.mean(summary["flux"]) == pytest.approx(1.4, rel=0.25)
    assert ("alpha" in summary["products"]) == (nchan == 2)
