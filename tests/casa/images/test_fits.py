"""FITS files, read back by astropy."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from ms_factory import LIGHT_SPEED, Window, make_ms, read_column, set_cells
from task_runs import BRIGHT, casatasks, contents, read, run

from casa_hyperairi import DataError, ParameterError, export_fits
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.command import main

UNEVEN = [1.0e9, 1.1e9, 1.6e9]


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    """The summary of a run with a gap between its planes."""
    folder = tmp_path_factory.mktemp("uneven")
    vis = make_ms(folder / "a.ms", windows=[Window(hz, 2e7, 1) for hz in UNEVEN], times=4)
    return run(vis, folder / "out", specmode="mvc", nchan=3, niter=0)


def frequencies(path):
    with fits.open(path) as hdus:
        hdus.verify("exception")
        wcs, count = WCS(hdus[0].header, hdus, fix=False), hdus[0].header["NAXIS3"]
        ra, dec, hz, stokes = wcs.wcs_pix2world(24, 20, np.arange(count), 0, 0)
    assert (ra[0], dec[0], stokes[0]) == pytest.approx((180, 40, 1))
    return hz


def test_uneven_planes_keep_their_frequencies_pixels_and_beams(uneven, tmp_path):
    image = uneven["products"]["image"]
    before = contents(image)
    (path,) = export_fits(image, tmp_path / "a.fits")
    np.testing.assert_allclose(frequencies(path), UNEVEN, rtol=1e-12)
    stored, beams = read(uneven["imagename"], "image"), fits.getdata(path, "BEAMS")
    np.testing.assert_array_equal(fits.getdata(path)[0].T, stored.pixels)
    found = np.transpose([beams[key] for key in ("BMAJ", "BMIN", "BPA")])
    np.testing.assert_allclose(found, stored.beams, rtol=1e-5)
    assert contents(image) == before
    assert [entry.name for entry in tmp_path.iterdir()] == ["a.fits"]


def test_split_planes_are_plain_files_that_casa_reads_too(uneven, tmp_path):
    assert main(["fits", uneven["products"]["image"], str(tmp_path / "a.fits"), "--split"]) == 0
    for number, (hz, beam) in enumerate(zip(UNEVEN, uneven["beams"], strict=True)):
        path = tmp_path / f"a-{number:04d}.fits"
        assert frequencies(path) == pytest.approx([hz], rel=1e-12)
        assert fits.getval(path, "BMAJ") * 3600 == pytest.approx(beam[0], rel=1e-5)
        assert tuple(casatasks().imstat(str(path))["maxpos"][:2]) == BRIGHT


def test_only_a_run_with_uneven_planes_warns_of_exportfits(uneven, small_ms, tmp_path):
    assert any("export_fits" in warning for warning in uneven["warnings"])
    even = run(small_ms, tmp_path / "even", niter=0)
    assert not any("export_fits" in warning for warning in even["warnings"])
    (path,) = export_fits(even["products"]["image"], tmp_path / "a.fits")
    assert fits.getval(path, "CTYPE3") == "FREQ"
    np.testing.assert_allclose(frequencies(path), even["frequencies"], rtol=1e-12)


@pytest.mark.parametrize("suffix", ["image", "model"])
def test_casa_does_not_take_a_tabulated_file_for_a_linear_one(uneven, tmp_path, suffix):
    (path,) = export_fits(uneven["products"][suffix], tmp_path / "a.fits")
    with pytest.raises(DataError, match=r"FREQ-TAB of .*a\.fits"):
        export_fits(path, tmp_path / "b.fits")


def test_nothing_is_replaced_unasked(uneven, tmp_path):
    image, path = uneven["products"]["image"], tmp_path / "a.fits"
    path.write_text("mine")
    with pytest.raises(ParameterError, match="exists"):
        export_fits(image, path)
    with pytest.raises(DataError, match="does not exist"):
        export_fits(tmp_path / "absent", path, overwrite=True)
    with pytest.raises(ParameterError, match="image itself"):
        export_fits(image, image, overwrite=True)
    assert path.read_text() == "mine"
    export_fits(image, path, overwrite=True)
    assert len(frequencies(path)) == 3


@pytest.mark.parametrize(("width", "axis"), [(6, "FREQ"), (600, "VOPT")])
def test_planes_that_are_even_in_optical_velocity_can_be_read_back(tmp_path, width, axis):
    vis = make_ms(tmp_path / "a.ms", windows=[Window(1.4e9, -2e3 * width, 32)], times=2)
    cube = {"restfreq": "1.4GHz", "veltype": "optical", "nchan": 11, "niter": 0}
    cube |= {"start": f"{width}km/s", "width": f"{width}km/s"}
    summary = run(vis, tmp_path / "a", **cube)
    (path,) = export_fits(tmp_path / "a.image", tmp_path / "a.fits")
    assert fits.getval(path, "CTYPE3") == axis
    casatasks().importfits(path, str(tmp_path / "back"))
    world = WCS(fits.getheader(path), fix=False).spectral.wcs_pix2world(np.arange(11), 0)[0]
    hertz = world if axis == "FREQ" else 1.4e9 / (1 + world / LIGHT_SPEED)
    for found in (Product.open(tmp_path / "back").frequencies, hertz):
        assert (abs(found - summary["frequencies"]) < 0.01 * np.abs(summary["widths"])).all()
    flux = run(vis, tmp_path / "b", startmodel=path, **cube)["flux"]
    assert flux == pytest.approx(
        run(vis, tmp_path / "c", startmodel=f"{tmp_path}/a.image", **cube)["flux"], rel=1e-4
    )


@pytest.mark.parametrize("alike", [True, False])
def test_a_split_file_of_several_stokes_parameters_has_a_beam(tmp_path, alike):
    windows = [Window(correlations="RR RL LR LL")] + [Window()] * (not alike)
    vis = make_ms(tmp_path / "a.ms", windows=windows, noise=0.1, times=4)
    set_cells(
        vis, "FLAG_ROW", read_column(vis, "DATA_DESC_ID") * read_column(vis, "ANTENNA2") > 5, True
    )
    summary = run(vis, tmp_path / "a", stokes="IQUV", niter=0)
    paths = export_fits(tmp_path / "a.image", tmp_path / "a.fits", split=True)
    for path, (major, minor, angle) in zip(paths, summary["beams"], strict=True):
        found = [fits.getheader(path).get(key) for key in ("BMAJ", "BMIN", "BPA")]
        beam = pytest.approx([major / 3600, minor / 3600, angle], rel=1e-5)
        assert found == (beam if alike else [None] * 3)
    casatasks().importfits(paths[-1], str(tmp_path / "back"))
    for name in "IQ":
        back, image = (Product.open(tmp_path / n, stokes=name) for n in ("back", "a.image"))
        assert back.beams[0].area == pytest.approx(image.beams[-1].area, rel=1e-5)
