"""Simulated VLA MeasurementSets: CASA lays out the rows, and the caller gives their data."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.setup import data_path, load_casatools

RIGHT_ASCENSION = 150.0
"""Of every simulated field, in degrees (J2000)."""
ANTENNAS = 27

_VISIBILITIES_AT_ONCE = 500_000
"""Bounds the memory of one write."""


@dataclass(frozen=True)
class Track:
    """The rows of a MeasurementSet."""

    uvw: NDArray[np.float64]
    """Shape (rows, 3), in metres."""
    antennas: NDArray[np.int32]
    """Shape (2, rows)."""
    seconds: Vector
    """Since the first row."""


def observe(
    path: Path,
    configuration: str,
    nchan: int,
    declination: float,
    hours: float,
    integration: float,
    antennas: int = ANTENNAS,
) -> Track:
    """Lay out a track centred on transit, for `record` to fill. Units: degrees, hours, seconds."""
    casatools = load_casatools()
    pads = np.loadtxt(data_path(f"alma/simmos/vla.{configuration}.cfg"), usecols=range(4))
    pads = pads[np.linspace(0, len(pads) - 1, antennas).round().astype(int)]
    measures, simulator = casatools.measures(), casatools.simulator()
    simulator.open(str(path))
    try:
        simulator.setconfig(
            telescopename="VLA",
            x=pads[:, 0],
            y=pads[:, 1],
            z=pads[:, 2],
            dishdiameter=pads[:, 3],
            mount=["alt-az"],
            antname=[f"ea{number + 1:02d}" for number in range(len(pads))],
            coordsystem="global",
            referencelocation=measures.observatory("VLA"),
        )
        simulator.setspwindow(
            spwname="wide",
            freq="1GHz",
            deltafreq="1MHz",
            freqresolution="1MHz",
            refcode="LSRK",
            nchannels=nchan,
            stokes="RR LL",
        )
        simulator.setfeed("perfect R L", pol=[""])
        centre = measures.direction("J2000", f"{RIGHT_ASCENSION}deg", f"{declination}deg")
        simulator.setfield("simulated", centre)
        simulator.setauto(0.0)
        simulator.settimes(f"{integration}s", True, measures.epoch("UTC", "2021/02/15/00:00:00"))
        simulator.observe("simulated", "wide", f"{-1800 * hours}s", f"{1800 * hours}s")
    finally:
        simulator.close()
    return read_track(path)


def record(
    path: Path,
    visibilities: Callable[[slice], NDArray[np.complex64]],
    frequencies: Vector,
    width: float,
    tau: float,
    rng: np.random.Generator,
) -> None:
    """Write what `visibilities` gives for some rows to both hands, with `tau` on their mean."""
    _tune(path, frequencies, width)
    table = load_casatools().table(str(path), nomodify=False)
    try:
        if unused := sorted({"MODEL_DATA", "CORRECTED_DATA"} & set(table.colnames())):
            table.removecols(unused)
        step = max(1, _VISIBILITIES_AT_ONCE // len(frequencies))
        for start in range(0, table.nrows(), step):
            signal = visibilities(slice(start, start + step))
            rows = len(signal)
            noise = rng.standard_normal((*signal.shape, 4), np.float32).view(np.complex64)
            columns = {
                "DATA": (signal[..., None] + tau * noise).T,
                "FLAG": np.zeros(noise.T.shape, bool),
                "FLAG_ROW": np.zeros(rows, bool),
                "SIGMA": np.full((2, rows), tau),
                "WEIGHT": np.full((2, rows), 1 / tau**2),
            }
            for name, values in columns.items():
                table.putcol(name, values, start, rows)
    finally:
        table.close()


def _tune(path: Path, frequencies: Vector, width: float) -> None:
    table = load_casatools().table(str(path / "SPECTRAL_WINDOW"), nomodify=False)
    try:
        table.putcell("CHAN_FREQ", 0, frequencies)
        table.putcell("REF_FREQUENCY", 0, float(frequencies[0]))
        table.putcell("TOTAL_BANDWIDTH", 0, width * len(frequencies))
        for column in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
            table.putcell(column, 0, np.full(len(frequencies), width))
    finally:
        table.close()


def read_track(path: Path) -> Track:
    """Return the rows of a MeasurementSet."""
    table = load_casatools().table(str(path))
    try:
        times = table.getcol("TIME")
        antennas = np.stack([table.getcol("ANTENNA1"), table.getcol("ANTENNA2")])
        return Track(np.ascontiguousarray(table.getcol("UVW").T), antennas, times - times.min())
    finally:
        table.close()
