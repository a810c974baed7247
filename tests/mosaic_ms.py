"""Small ALMA mosaics of point sources, each row through its own beam by a direct sum.

They suit cell='2arcsec' and 96 pixels, where the beam of a 12 m dish is 30 pixels wide.
"""

import numpy as np
from ms_factory import (
    ARCSEC,
    LIGHT_SPEED,
    Source,
    Window,
    edit_column,
    make_ms,
    open_table,
    read_column,
    sky_visibilities,
)
from scipy.special import j1

CENTRE = (180.0, 0.0)
"""On the equator, offsets in longitude and latitude are those on the sky."""
MIDDLE_HZ = 100e9
BAND = Window(92e9, 8e9, 3, "XX YY")
POINTINGS = ((0.0, 0.0), (30.0, 0.0), (-16.0, 26.0))
"""Arcseconds to the east and north."""
POINTS = (Source(1.0, 36.0, -14.0, 0.0), Source(0.6, -28.0, 30.0, -1.0))
"""Their fluxes are those at MIDDLE_HZ."""
PIXELS = ((48 - 18, 48 - 7), (48 + 14, 48 + 15))
GEOMETRY = {"imsize": 96, "cell": "2arcsec", "gridder": "mosaic", "phasecenter": 0}
APERTURES = {12.0: 10.7, 7.0: 6.25}


def make_mosaic(path, pointings=POINTINGS, dishes=(12.0,) * 10, windows=(BAND,), **others):
    """Write a mosaic. `aims` are where the fields really pointed, if not at their centres."""
    sources, aims = others.pop("sources", POINTS), others.pop("aims", pointings)
    fields = [(CENTRE[0] + east / 3600, north / 3600) for east, north in pointings]
    options = {"noise": 0.02, "extent": 130.0, "times": 8, "telescope": "ALMA"} | others
    make_ms(path, (), windows, antennas=len(dishes), fields=fields, **options)
    edit_column(path / "ANTENNA", "DISH_DIAMETER", lambda _: np.array(dishes))
    edit_column(path, "DATA", lambda noise: noise + mosaic_visibilities(path, sources, aims))
    return path


def mosaic_visibilities(path, sources=POINTS, aims=POINTINGS):
    """Return (channels, rows) for a mosaic with one spectral window."""
    uvw, fields = read_column(path, "UVW"), read_column(path, "FIELD_ID")
    frequencies = read_column(path / "SPECTRAL_WINDOW", "CHAN_FREQ")[:, 0]
    centres = read_column(path / "FIELD", "PHASE_DIR")[:, 0].T
    apertures = np.array([APERTURES[d] for d in read_column(path / "ANTENNA", "DISH_DIAMETER")])
    ends = [apertures[read_column(path, name)] for name in ("ANTENNA1", "ANTENNA2")]
    total = np.zeros((len(frequencies), len(fields)), complex)
    for field, (east, north) in enumerate(aims):
        rows = fields == field
        for source in sources:
            unit = [Source(1.0, source.east_arcsec, source.north_arcsec)]
            seen = sky_visibilities(
                unit, uvw[:, rows], frequencies, centres[field], np.radians(CENTRE)
            )
            radius = np.hypot(source.east_arcsec - east, source.north_arcsec - north) * ARCSEC
            for end in ends:
                x = np.pi * max(radius, 1e-12) * np.outer(frequencies, end[rows]) / LIGHT_SPEED
                seen *= 2 * j1(x) / x
            total[:, rows] += seen * true_flux(source, frequencies)[:, None]
    return total


def true_flux(source, frequencies=BAND.frequencies):
    return source.flux * (frequencies / MIDDLE_HZ) ** source.alpha


def write_pointing_table(path, aims, frame="J2000", observatory=""):
    """Give every antenna an entry for each integration, as seen from itself or an observatory."""
    from casa_hyperairi.casa.setup import load_casatools

    measures = load_casatools().measures()
    places = [
        measures.observatory(observatory)
        if observatory
        else measures.position("ITRF", *(f"{value}m" for value in xyz))
        for xyz in read_column(path / "ANTENNA", "POSITION").T
    ]
    times, firsts = np.unique(read_column(path, "TIME"), return_index=True)
    directions, count = [], len(places)
    for time, field in zip(times, read_column(path, "FIELD_ID")[firsts], strict=True):
        east, north = aims[field]
        aim = measures.direction("J2000", f"{CENTRE[0] + east / 3600}deg", f"{north / 3600}deg")
        measures.doframe(measures.epoch("UTC", f"{time}s"))
        for place in places:
            measures.doframe(place)
            seen = measures.measure(aim, frame)
            directions.append([seen["m0"]["value"], seen["m1"]["value"]])
    with open_table(path / "POINTING", write=True) as table:
        table.removerows(np.arange(table.nrows()))
        table.addrows(len(directions))
        table.putcol("TIME", np.repeat(times, count))
        table.putcol("INTERVAL", np.full(len(directions), read_column(path, "INTERVAL")[0]))
        table.putcol("ANTENNA_ID", np.tile(np.arange(count), len(times)))
        for column in ("DIRECTION", "TARGET"):
            table.putcol(column, np.array(directions).T[:, None])
            table.putcolkeyword(column, "MEASINFO", {"type": "direction", "Ref": frame})
