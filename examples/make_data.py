"""Write the data of the manual's examples into the current folder.

    python examples/make_data.py ngc5921 | mosaic | polarised | drifting

NGC 5921 is a real observation that ships with CASA. The others are simulated, with fixed seeds.
"""

# ruff: noqa: E402
import argparse
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.ndimage import gaussian_filter
from scipy.special import j1

from casa_hyperairi import data_path
from casa_hyperairi.engine import Grid, Operator

NGC5921 = data_path("demo/NGC5921.fits")  # This also sets CASA up, so it precedes CASA's imports.

import casatools
from casatasks import applycal, bandpass, fluxscale, gaincal, importuvfits, setjy, uvcontsub

ARCSEC = np.pi / 648000
LIGHT_SPEED = 299792458.0
POINTINGS = [(0.0, 0.0), *(30 * np.array([np.cos(a), np.sin(a)]) for a in np.arange(6) * np.pi / 3)]
"""The mosaic's hexagon, in arcseconds to the east and north."""


def ngc5921():
    """Calibrate the VLA's H I observation of NGC 5921, and subtract its continuum."""
    with tempfile.TemporaryDirectory(dir=".") as folder:
        vis, band, gains, flux = (f"{folder}/{name}" for name in ("raw.ms", "B", "G", "F"))
        importuvfits(str(NGC5921), vis)
        setjy(vis, field="0", standard="Perley-Taylor 99", scalebychan=False)
        bandpass(vis, band, field="0", solint="inf", combine="scan", refant="15")
        gaincal(vis, gains, field="0,1", spw="0:6~56", solint="inf", refant="15", gaintable=[band])
        fluxscale(vis, gains, flux, reference="0", transfer="1")
        applycal(vis, field="2", gaintable=[flux, band], gainfield=["1", ""], flagbackup=False)
        uvcontsub(vis, "ngc5921.ms", field="2", datacolumn="corrected", fitspec="0:4~6;50~59")


def spiral(east, north):
    """Return a spiral galaxy in Jy per square arcsecond, at offsets in arcseconds."""
    radius, azimuth = np.hypot(east, north / 0.8), np.arctan2(north / 0.8, east)
    arms = np.cos(azimuth - 2.6 * np.log1p(radius / 8)) ** 8 * np.exp(-(((radius - 28) / 20) ** 4))
    knots = 1 + 0.6 * np.sin(0.5 * east) * np.sin(0.43 * north + 1)
    return 1e-4 * arms * knots + blob(east, north, 0.02, 2.0)


def mosaic():
    """Observe the spiral in seven pointings of ALMA's most compact array, at 100 GHz."""
    uvw, fields = observe("mosaic.ms", "alma.cycle7.1", [100e9], "XX YY", POINTINGS, 1, 120)
    data = np.zeros((1, 1, len(uvw)), complex)
    east, north = offsets(1.0)
    x = np.pi * 10.7 * 100e9 / LIGHT_SPEED * ARCSEC * np.maximum(np.hypot(east, north), 1e-6)
    for field, centre in enumerate(POINTINGS):
        seen = spiral(east + centre[0], north + centre[1]) * (2 * j1(x) / x) ** 2
        data[0, 0, fields == field] = predict(seen, 1.0, uvw[fields == field], 100e9)
    record("mosaic.ms", np.repeat(data, 2, axis=0), 0.003)


def dish():
    """Map the spiral with a dish of 25 m, whose flux scale is 10% too high, into dish.fits."""
    beam, cell = 1.13 * LIGHT_SPEED / 100e9 / 25 / ARCSEC, 1.1
    sigma = beam / cell / 2.355
    seen = gaussian_filter(spiral(*offsets(cell, 128)) * cell**2, sigma, mode="constant")
    seen *= 1.1 * 2 * np.pi * sigma**2
    with closing(casatools.table("mosaic.ms/FIELD")) as fields:
        longitude, latitude = np.degrees(fields.getcell("PHASE_DIR", 0)[:, 0])
    header = {"CTYPE1": "RA---SIN", "CRVAL1": longitude % 360, "CDELT1": -cell / 3600, "CRPIX1": 65}
    header |= {"CTYPE2": "DEC--SIN", "CRVAL2": latitude, "CDELT2": cell / 3600, "CRPIX2": 65}
    header |= {"BUNIT": "Jy/beam", "BMAJ": beam / 3600, "BMIN": beam / 3600, "BPA": 0.0}
    header |= {"RADESYS": "FK5", "EQUINOX": 2000.0}
    noise = np.random.default_rng(0).normal(0, 5e-4, seen.shape)
    fits.writeto("dish.fits", (seen + noise).T.astype("f4"), fits.Header(header), overwrite=True)


def double(east, north, frequency):
    """Return the core and the two lobes of a radio galaxy, in Jy per square arcsecond."""
    core = blob(east - 0.3, north + 0.2, 0.03, 0.5)
    lobes = [
        blob(east - side * 13, north - side * 8, 0.1, 4.0) * (frequency / 6e9) ** -1.0
        + blob(east - side * 18, north - side * 11, 0.03, 1.3) * (frequency / 6e9) ** -0.5
        for side in (1, -1)
    ]
    return core, *lobes


def polarised():
    """Observe it with the VLA. The lobes are 30% polarised, behind +150 and -80 rad/m2."""
    frequencies = np.linspace(4.5e9, 7.5e9, 4)
    uvw, _ = observe("polarised.ms", "vla.c", frequencies, "RR RL LR LL", [(0, 0)], 4, 900)
    east, north = offsets(0.5)
    data = np.zeros((4, len(frequencies), len(uvw)), complex)
    for k, frequency in enumerate(frequencies):
        core, *lobes = double(east, north, frequency)
        turns = np.array([150, -80]) * (LIGHT_SPEED / frequency) ** 2
        linear = sum(
            0.3 * lobe * np.exp(2j * (0.05 * east + turn))
            for lobe, turn in zip(lobes, turns, strict=True)
        )
        planes = core + sum(lobes), linear.real, linear.imag
        i, q, u = (predict(plane, 0.5, uvw, frequency) for plane in planes)
        data[:, k] = i, q + 1j * u, q - 1j * u, i
    record("polarised.ms", data, 0.004)


def drifting():
    """Observe it in Stokes I, with antenna phases that err by 30 degrees, anew each hour."""
    frequencies = np.linspace(4.5e9, 7.5e9, 4)
    uvw, _ = observe("drifting.ms", "vla.c", frequencies, "RR LL", [(0, 0)], 4, 900)
    data = np.array([predict(sum(double(*offsets(0.5), f)), 0.5, uvw, f) for f in frequencies])
    first, second, times = columns("drifting.ms", "ANTENNA1", "ANTENNA2", "TIME")
    step = np.unique(times, return_inverse=True)[1] // 4
    phases = np.random.default_rng(1).normal(0, np.radians(30), (step.max() + 1, second.max() + 1))
    data *= np.exp(1j * (phases[step, first] - phases[step, second]))
    record("drifting.ms", np.array([data, data]), 0.004)


def blob(east, north, flux, width):
    return flux / (2 * np.pi * width**2) * np.exp(-(east**2 + north**2) / (2 * width**2))


def offsets(cell, size=192):
    """Return how far each pixel [x, y] is to the east and to the north, in arcseconds."""
    x, y = cell * (np.indices((size, size)) - size // 2)
    return -x, y


def predict(brightness, cell, uvw, frequency):
    operator = Operator(Grid(brightness.shape, (cell * ARCSEC,) * 2))
    return operator.predict(brightness * cell**2, uvw, np.array([frequency]))[:, 0]


def observe(name, array, frequencies, hands, pointings, hours, integration):
    """Lay out a track that visits the pointings in turn. Return each row's uvw and field."""
    pads = np.loadtxt(data_path(f"alma/simmos/{array}.cfg"), usecols=range(4))
    telescope = array.split(".")[0].upper()
    declination, system = (-30, "local") if telescope == "ALMA" else (40, "global")
    measures, simulator = casatools.measures(), casatools.simulator()
    simulator.open(name)
    simulator.setconfig(
        telescope,
        *pads.T,
        mount=["alt-az"],
        antname=[f"A{number}" for number in range(len(pads))],
        coordsystem=system,
        referencelocation=measures.observatory(telescope),
    )
    step = f"{frequencies[1] - frequencies[0] if len(frequencies) > 1 else 1e9}Hz"
    simulator.setspwindow(
        "band", f"{frequencies[0]}Hz", step, step, "LSRK", len(frequencies), hands
    )
    simulator.setfeed("perfect X Y" if "X" in hands else "perfect R L", pol=[""])
    for field, (east, north) in enumerate(pointings):
        ra, dec = 150 + east / 3600 / np.cos(np.radians(declination)), declination + north / 3600
        simulator.setfield(f"field{field}", measures.direction("J2000", f"{ra}deg", f"{dec}deg"))
    simulator.setauto(0.0)
    simulator.settimes(f"{integration}s", True, measures.epoch("UTC", "2021/02/15/00:00:00"))
    for visit, start in enumerate(range(-1800 * hours, 1800 * hours, integration)):
        times = f"{start}s", f"{start + integration}s"
        simulator.observe(f"field{visit % len(pointings)}", "band", *times)
    simulator.close()
    uvw, fields = columns(name, "UVW", "FIELD_ID")
    return uvw.T, fields


def columns(name, *names):
    table = casatools.table(name)
    try:
        return [table.getcol(column) for column in names]
    finally:
        table.close()


def record(name, data, sigma):
    """Store (hands, channels, rows), with noise of `sigma` Jy in the real and imaginary parts."""
    noise = np.random.default_rng(0).normal(0, sigma, (2, *data.shape))
    table = casatools.table(name, nomodify=False)
    table.removecols(sorted({"MODEL_DATA", "CORRECTED_DATA"} & set(table.colnames())))
    table.putcol("DATA", data + noise[0] + 1j * noise[1])
    table.putcol("SIGMA", np.full(data[:, 0].shape, sigma))
    table.putcol("WEIGHT", np.full(data[:, 0].shape, sigma**-2))
    table.close()


def main(argv=None):
    makers = {maker.__name__: maker for maker in (ngc5921, mosaic, dish, polarised, drifting)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("name", choices=makers, help="NAME.ms is written, or dish.fits")
    name = parser.parse_args(argv).name
    if Path(f"{name}.ms").exists():
        parser.error(f"{name}.ms exists. Remove it, or work in another folder.")
    makers[name]()


if __name__ == "__main__":
    main()
