"""Small real MeasurementSets of point sources, filled by a direct Fourier sum.

The default array suits cell='2arcsec' and 32 to 64 pixels between 1 and 1.7 GHz.
"""

from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_hyperairi.casa.setup import load_casatools

LIGHT_SPEED = 299792458.0
ARCSEC = np.pi / 648000
REFERENCE_HZ = 1.3e9
FREQUENCY_FRAMES = {"REST": 0, "LSRK": 1, "BARY": 3, "GEO": 4, "TOPO": 5}
CORRELATION_CODES = {"I": 1, "RR": 5, "RL": 6, "LR": 7, "LL": 8}
CORRELATION_CODES |= {"XX": 9, "XY": 10, "YX": 11, "YY": 12}


@dataclass(frozen=True)
class Source:
    """A point of `flux` Jy at REFERENCE_HZ, at direction cosines from the first field's centre."""

    flux: float = 1.0
    east_arcsec: float = 0.0
    north_arcsec: float = 0.0
    alpha: float = 0.0


@dataclass(frozen=True)
class Window:
    """A spectral window. `start_hz` is the centre of its first channel."""

    start_hz: float = 1.0e9
    width_hz: float = 0.2e9
    nchan: int = 4
    correlations: str = "RR LL"
    frame: str = "LSRK"

    @property
    def frequencies(self):
        return self.start_hz + self.width_hz * np.arange(self.nchan)


SOURCES = (Source(1.0, 12.0, -8.0, -0.7), Source(0.4, -10.0, 14.0, 1.0))


@contextmanager
def open_table(path, write=False):
    table = load_casatools().table(str(path), nomodify=not write)
    try:
        yield table
    finally:
        table.close()


def read_column(path, name):
    with open_table(path) as table:
        return table.getcol(name)


def edit_column(path, name, change):
    """Replace a column, indexed [correlation, channel, row], by `change(column)`."""
    with open_table(path, write=True) as table:
        table.putcol(name, change(table.getcol(name)))


def set_cells(path, name, index, value):
    """Do `column[index] = value`."""
    column = read_column(path, name)
    column[index] = value
    edit_column(path, name, lambda _: column)


def add_column(path, name, like, change=None, **description):
    """Add a column described as `like` is, and fill it with `change(cells of like)` if given."""
    with open_table(path, write=True) as table:
        group = {"dataManagerType": "TiledShapeStMan", "dataManagerGroup": name}
        spec = {"DEFAULTTILESHAPE": np.array([4, 16, 64], np.int32)}
        manager = {"TYPE": "TiledShapeStMan", "NAME": name, "SPEC": spec}
        table.addcols({name: table.getcoldesc(like) | group | description}, manager)
        for index in np.unique(table.getcol("DATA_DESC_ID")) if change else ():
            rows = table.query(f"DATA_DESC_ID == {index}")
            rows.putcol(name, change(rows.getcol(like)))
            rows.close()


def file_contents(path):
    """Return the bytes of every file of a table, but for the locks, which hold no data."""
    files = (entry for entry in path.rglob("*") if entry.is_file() and entry.name != "table.lock")
    return {entry.relative_to(path): entry.read_bytes() for entry in files}


def make_ms(
    path,
    sources=SOURCES,
    windows=(Window(),),
    noise=0.0,
    antennas=10,
    times=12,
    *,
    fields=((180.0, 40.0),),
    frame="J2000",
    extent=6000.0,
    hours=6.0,
    telescope="VLA",
    field_name="target",
    autocorrelations=False,
    date="2020/03/01",
    seed=0,
):
    """Write a MeasurementSet with a DATA column only, and return its path.

    `noise` is the standard deviation in Jy of each part of each correlation, and the weights
    match it. `fields` are (RA, Dec) in degrees, observed one after the other as scans 1, 2, ...
    `extent` bounds the baselines, in metres. The array and the noise follow from `seed`.
    """
    rng = np.random.default_rng(seed)
    casatools = load_casatools()
    simulator, measures = casatools.simulator(), casatools.measures()
    simulator.open(str(path))
    _set_array(simulator, measures, rng, antennas, extent, telescope)
    simulator.setauto(autocorrwt=float(autocorrelations))
    for index, window in enumerate(windows):
        step, hands = f"{abs(window.width_hz)}Hz", len(window.correlations.split())
        stokes = {1: "RR", 2: "RR LL", 4: "RR RL LR LL"}[hands]
        simulator.setspwindow(f"w{index}", "1GHz", step, step, "LSRK", window.nchan, stokes)
    names = [field_name + (str(index) if index else "") for index in range(len(fields))]
    for name, (ra, dec) in zip(names, fields, strict=True):
        simulator.setfield(name, measures.direction("J2000", f"{ra}deg", f"{dec}deg"))
    span = 3600 * hours / len(fields)
    simulator.settimes(f"{span / times}s", True, measures.epoch("UTC", f"{date}/00:00:00"))
    for scan, name in enumerate(names):
        start = scan * span - 1800 * hours
        for index in range(len(windows)):
            simulator.observe(name, f"w{index}", f"{start}s", f"{start + span + 1e-3}s")
    simulator.close()
    _describe(Path(path), windows, fields, frame)
    _fill(path, sources, windows, np.radians(fields), noise, rng)
    return Path(path)


def sky_visibilities(sources, uvw, frequencies, centre=(0.0, 0.0), origin=(0.0, 0.0)):
    """Return (channels, rows) for `uvw` (3, rows) about `centre`, of sources about `origin`."""
    total = np.zeros((len(frequencies), uvw.shape[1]), complex)
    for source in sources:
        east, north = source.east_arcsec * ARCSEC, source.north_arcsec * ARCSEC
        direction = _axes(*origin).T @ [east, north, np.sqrt(1 - east**2 - north**2)]
        path = (_axes(*centre) @ direction - [0, 0, 1]) @ uvw
        spectrum = source.flux * (frequencies / REFERENCE_HZ) ** source.alpha
        total += spectrum[:, None] * np.exp(2j * np.pi * np.outer(frequencies, path) / LIGHT_SPEED)
    return total


def _axes(ra, dec):
    towards = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    east = np.array([-np.sin(ra), np.cos(ra), 0.0])
    return np.array([east, np.cross(towards, east), towards])


def _set_array(simulator, measures, rng, antennas, extent, telescope):
    radius = extent / 2 * np.linspace(0.15, 1, antennas) ** 2
    angle = 2.4 * np.arange(antennas) + rng.uniform(0, 0.5, antennas)
    simulator.setconfig(
        telescopename=telescope,
        x=radius * np.cos(angle),
        y=radius * np.sin(angle),
        z=np.zeros(antennas),
        dishdiameter=np.full(antennas, 25.0),
        mount=["alt-az"],
        antname=[f"A{index:02d}" for index in range(antennas)],
        coordsystem="local",
        referencelocation=measures.observatory("VLA"),
    )
    simulator.setfeed(mode="perfect R L", pol=[""])
    simulator.setlimits(shadowlimit=1.0, elevationlimit="-90deg")


def _describe(path, windows, fields, frame):
    """Write what the simulator cannot: any frame, falling frequencies, any order of hands."""
    with open_table(path / "SPECTRAL_WINDOW", write=True) as table:
        for row, window in enumerate(windows):
            table.putcell("CHAN_FREQ", row, window.frequencies)
            table.putcell("CHAN_WIDTH", row, np.full(window.nchan, float(window.width_hz)))
            table.putcell("REF_FREQUENCY", row, float(window.start_hz))
            table.putcell("MEAS_FREQ_REF", row, FREQUENCY_FRAMES[window.frame])
    with open_table(path / "POLARIZATION", write=True) as table:
        for row, window in enumerate(windows):
            codes = [CORRELATION_CODES[name] for name in window.correlations.split()]
            table.putcell("CORR_TYPE", row, np.array(codes, np.int32))
    with open_table(path / "FIELD", write=True) as table:
        for column in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            table.putcol(column, np.radians(fields).T[:, None, :])
            table.putcolkeyword(column, "MEASINFO", {"type": "direction", "Ref": frame})


def _fill(path, sources, windows, fields, noise, rng):
    with open_table(path, write=True) as table:
        table.removecols([c for c in ("MODEL_DATA", "CORRECTED_DATA") if c in table.colnames()])
        table.putcol("SCAN_NUMBER", table.getcol("FIELD_ID") + 1)
        for index, window in enumerate(windows):
            for field, centre in enumerate(fields):
                rows = table.query(f"DATA_DESC_ID == {index} && FIELD_ID == {field}")
                uvw = rows.getcol("UVW")
                sky = sky_visibilities(sources, uvw, window.frequencies, centre, fields[0])
                parallel = [name[0] == name[-1] for name in window.correlations.split()]
                data = np.multiply.outer(parallel, sky)
                data += noise * (rng.normal(size=data.shape) + 1j * rng.normal(size=data.shape))
                sigma = np.full((len(parallel), rows.nrows()), noise or 1.0)
                rows.putcol("DATA", data)
                rows.putcol("FLAG", np.zeros(data.shape, bool))
                rows.putcol("FLAG_ROW", np.zeros(rows.nrows(), bool))
                rows.putcol("SIGMA", sigma)
                rows.putcol("WEIGHT", sigma**-2)
                rows.close()
