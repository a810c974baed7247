"""A cloud that an array resolves out, with a single dish's map as observatories deliver it."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from mosaic_ms import CENTRE, make_mosaic
from ms_factory import ARCSEC, LIGHT_SPEED, Source, Window, edit_column, read_column
from pages import Page
from scipy import signal
from task_runs import casatasks, read
from test_mpi_task import on_ranks

from casa_hyperairi import DataError, ParameterError, thyperairi

WINDOW = Window(100e9, 2e6, 2, "XX YY")
CLOUDS = np.array([(1.0, 4.0, -2.0, 22.0), (0.1, -9.0, 8.0, 9.0)])
"""Jy, arcseconds to the east and north, and the FWHM."""
FLUX, DISH = CLOUDS[:, 0].sum(), 16.0
CALL = {"imsize": 48, "cell": "2arcsec", "specmode": "cube", "interpolation": "nearest"}
CALL |= {"nthreads": 1, "phasecenter": 0, "uvrange": ">12m"}


def brightness(east, north, beam, clouds=CLOUDS):
    """Return Jy/beam."""
    total = 0
    for flux, x, y, width in clouds:
        square = width**2 + beam**2
        total += flux * beam**2 / square * 16 ** (-((east - x) ** 2 + (north - y) ** 2) / square)
    return total


def observe(path, pointings=((0.0, 0.0),), dishes=(12.0,) * 20, window=WINDOW, extent=110.0):
    places = [(x, y) for x in range(-36, 41, 4) for y in range(-40, 37, 4)]
    fluxes = (brightness(*place, 1e-3) / 1.1331e-6 * 16 for place in places)
    sources = [
        Source(flux, *place) for flux, place in zip(fluxes, places, strict=True) if flux > 1e-5
    ]
    made = make_mosaic(
        path, pointings, dishes, [window], sources=sources, extent=extent, noise=0.02
    )
    return str(made)


def write_map(path, factor=1.0, beam=DISH, clouds=CLOUDS, galactic=False, **changes):
    """Write FITS with finer channels than the cube's, and a few blanks. None drops a keyword."""
    centre = SkyCoord(*CENTRE, unit="deg", frame="fk5")
    middle = (centre.galactic if galactic else centre).spherical
    header = {"CTYPE1": "GLON-CAR" if galactic else "RA---SIN", "CTYPE3": "FREQ"}
    header |= {"CTYPE2": "GLAT-CAR" if galactic else "DEC--SIN", "CUNIT3": "Hz", "SPECSYS": "LSRK"}
    header |= {"CRVAL1": middle.lon.deg, "CRVAL2": middle.lat.deg, "CRVAL3": 99.9985e9}
    header |= {"CRPIX1": 30.3, "CRPIX2": 28, "CRPIX3": 1, "CDELT1": -4 / 3600, "CDELT2": 4 / 3600}
    header |= {
        "CDELT3": 1e6,
        "BMAJ": beam / 3600,
        "BMIN": beam / 3600,
        "BPA": 0,
        "BUNIT": "Jy/beam",
    }
    header |= {"RESTFRQ": 100e9} | ({} if galactic else {"RADESYS": "FK5", "EQUINOX": 2000.0})
    header = fits.Header({k: v for k, v in (header | changes).items() if v is not None})
    places = WCS(header).celestial.pixel_to_world(*np.indices((56, 60))[::-1]).fk5
    east, north = (offset.arcsec for offset in centre.spherical_offsets_to(places))
    cube = np.array([factor * brightness(east, north, beam, clouds)] * 6)
    cube += 1e-3 * factor * np.random.default_rng(0).standard_normal(cube.shape)
    cube[:, 26, 31] = cube[:, :4] = np.nan
    fits.writeto(path, cube.astype("f4"), header)
    return str(path)


def recovered(summary):
    """Return the restored image's share of the true flux, and its error, within half power."""
    image, gain = (read(summary["imagename"], suffix) for suffix in ("image", "pb"))
    x, y = (np.indices(image.pixels.shape[:2]) - len(image.pixels) // 2) * 2.0
    (major, minor, angle), seen = image.beams[0], gain.pixels[..., 0] > 0.5
    turned = (y - 1j * x) * np.exp(-1j * np.radians(angle))
    kernel = 16 ** -((turned.real / major) ** 2 + (turned.imag / minor) ** 2)
    sky = brightness(-x, y, 1e-3) / 1.1331e-6 * 4 * gain.pixels[..., 0]
    truth = signal.fftconvolve(sky, kernel[1:, 1:], "same")
    ours, truth = image.pixels[..., 0][seen], truth[seen]
    return ours.sum() / truth.sum(), np.linalg.norm(ours - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    return observe(tmp_path_factory.mktemp("dish") / "a.ms")


@pytest.fixture
def image(vis, tmp_path):
    def run(name="out", **changes):
        return thyperairi(**{"vis": vis} | CALL | changes, imagename=str(tmp_path / name))

    return run


def test_a_map_that_is_too_bright_gives_its_factor_and_the_true_sky(image, tmp_path):
    given = {"sdimage": write_map(tmp_path / "a.fits", 1.15), "report": True, "nrealizations": 2}
    summary = image(**given)
    assert summary["dish"]["applied"] == pytest.approx(1 / 1.15, rel=0.03)
    assert summary["dish"]["error"] < 0.03
    flux, error = recovered(summary)
    assert flux == pytest.approx(1, abs=0.03) and error < 0.05
    warnings = " ".join(summary["warnings"])
    assert "flux scales of the dish" in warnings and "no baseline measures" not in warnings
    assert "Single dish" in Page(summary["products"]["report.html"]).text
    assert "afresh" not in " ".join(image(**given)["warnings"])
    changed = image(sdimage=given["sdimage"], sdfactor=1.0)
    assert "afresh" in " ".join(changed["warnings"]) and recovered(changed)[0] > 1.05


@pytest.mark.parametrize("deconvolver", ["airi", "hyperusara", "usara"])
def test_every_deconvolver_takes_a_galactic_map_in_kelvin(image, tmp_path, deconvolver):
    kelvin = 1e-26 * (LIGHT_SPEED / 100e9) ** 2 / (2 * 1.380649e-23 * 1.1331 * (DISH * ARCSEC) ** 2)
    path = write_map(tmp_path / "a.fits", kelvin, galactic=True, BUNIT="K")
    flux, error = recovered(image(sdimage=path, sdfactor=1.0, deconvolver=deconvolver))
    assert flux == pytest.approx(1, abs=0.02) and error < 0.05


def test_sky_beyond_the_image_is_not_put_inside_it(image, tmp_path):
    clouds = np.array([*CLOUDS, (1.5, 56.0, 0.0, 6.0)])
    plain, beside = (
        image(str(n), sdimage=write_map(tmp_path / f"{n}.fits", clouds=sky), sdfactor=1.0)
        for n, sky in enumerate((CLOUDS, clouds))
    )
    assert beside["flux"] == pytest.approx(plain["flux"], abs=0.015)


def test_a_psf_image_other_axes_and_coarser_channels_serve_the_dirty_image(image, tmp_path):
    coarse = write_map(
        tmp_path / "a.fits", CDELT3=8e6, CRVAL3=99.98e9, BMAJ=None, BMIN=None, BPA=None
    )
    psf = write_map(tmp_path / "psf.fits", 1e3, clouds=[(1e3, 0, 0, 0)])
    with fits.open(psf, mode="update") as file:
        file[0].data[:] = brightness(*(np.indices((56, 60)) - 28) * 4.0, DISH, [(1, 0, 0, 0)])
    casatasks().imtrans(coarse, turned := str(tmp_path / "a.image"), order="201")
    summary = image(sdimage=turned, sdpsf=psf, niter=0, sdfactor=1.0)
    # As in feather, a part of the dirty image's bowl stays.
    assert 0.7 < recovered(summary)[0] < 1 and recovered(image("alone", niter=0))[0] < 0
    assert "4.0 times as wide" in " ".join(summary["warnings"])


def test_a_small_dish_cannot_check_the_flux_scale_and_says_so(image, tmp_path):
    summary = image(sdimage=write_map(tmp_path / "a.fits", 1.15, beam=90.0), niter=0)
    assert summary["dish"]["applied"] == 1 and "do not overlap enough" in summary["warnings"][-1]


def test_a_continuum_mosaic_of_two_dish_sizes_is_self_calibrated_alike_on_ranks(tmp_path):
    window, dishes = Window(97e9, 6e9, 2, "XX YY"), (12.0,) * 14 + (7.0,) * 6
    vis = observe(tmp_path / "a.ms", ((0.0, 0.0), (20.0, 5.0)), dishes, window)
    phases = np.random.default_rng(0).normal(0, 0.3, 20)
    errors = np.exp(
        1j * (phases[read_column(vis, "ANTENNA1")] - phases[read_column(vis, "ANTENNA2")])
    )
    edit_column(vis, "DATA", lambda data: data * errors)
    call = CALL | {"vis": vis, "gridder": "mosaic", "specmode": "mvc", "nchan": 2, "selfcal": "p"}
    call["uvrange"] = ">7m"
    call["sdimage"] = write_map(tmp_path / "a.fits")
    serial = thyperairi(**call, imagename=str(tmp_path / "serial"))
    assert serial["selfcal"] and serial["dish"]["alpha"] == pytest.approx(0, abs=0.5)
    assert serial["dish"]["applied"] == pytest.approx(1, abs=0.04)
    assert recovered(serial)[0] == pytest.approx(1, abs=0.05)
    on_ranks(2, {"ranks": call}, tmp_path)
    for suffix in ("model", "image"):
        got, expected = (read(tmp_path / name, suffix).pixels for name in ("ranks", "serial"))
        np.testing.assert_array_equal(got, expected)


def test_a_start_whose_broad_flux_is_lost_names_sdimage(image, tmp_path):
    first = image("joint", sdimage=write_map(tmp_path / "a.fits"))
    summary = image(startmodel=first["products"]["model"], uvrange=">30m", deconvolver="usara")
    assert summary["flux"][0] < 0.8 * first["flux"][0]
    assert any("startmodel was lost" in text and "sdimage" in text for text in summary["warnings"])


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ({"BMAJ": None, "BMIN": None, "BPA": None}, "no beam"),
        ({"BUNIT": None}, "must be in Jy/beam or K"),
        ({"CRVAL1": 170.0}, "does not overlap the image"),
        ({"CRVAL3": 115e9}, "do not overlap in frequency"),
        ({"BMAJ": 1e-3, "BMIN": 1e-3}, "under four pixels"),
    ],
)
def test_a_map_that_cannot_serve_is_refused_before_anything_is_written(
    image, tmp_path, header, words
):
    with pytest.raises(DataError, match=f"sdimage.*{words}"):
        image(sdimage=write_map(tmp_path / "a.fits", **header))
    assert [path.name for path in tmp_path.iterdir()] == ["a.fits"]


@pytest.mark.parametrize("changes", [{"sdgain": 0}, {"sdfactor": "fit"}, {"sdpsf": "beam.fits"}])
def test_bad_parameters_are_named(image, changes):
    with pytest.raises(ParameterError, match=next(iter(changes))):
        image(**changes)
