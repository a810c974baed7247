"""Small MeasurementSets of polarised points, for circular or linear feeds."""

from dataclasses import dataclass

import numpy as np
from ms_factory import LIGHT_SPEED, Source, Window, edit_column, make_ms, open_table
from ms_factory import sky_visibilities as unpolarised

CIRCULAR, LINEAR = "RR RL LR LL", "XX XY YX YY"
WINDOWS = (Window(correlations=CIRCULAR),)


@dataclass(frozen=True)
class Polarised:
    """A point, with the shares of its flux that are linearly and circularly polarised."""

    source: Source
    linear: float = 0.0
    angle: float = 0.0
    """Degrees from north through east, at a wavelength of zero."""
    rotation: float = 0.0
    """rad/m2."""
    circular: float = 0.0

    def shares(self, frequencies):
        """Return I, Q, U and V over I, as (4, channels)."""
        turn = np.radians(self.angle) + self.rotation * (LIGHT_SPEED / frequencies) ** 2
        linear, ones = self.linear * np.exp(2j * turn), np.ones(len(frequencies))
        return np.array([ones, linear.real, linear.imag, self.circular * ones])


POINTS = (
    Polarised(Source(1.0, 12.0, -8.0, -0.7), 0.3, 25.0, 20.0, -0.1),
    Polarised(Source(0.4, -10.0, 14.0, 1.0)),
)


def correlations(stokes, names):
    i, q, u, v = stokes
    table = {"RR": i + v, "RL": q + 1j * u, "LR": q - 1j * u, "LL": i - v}
    table |= {"XX": i + q, "XY": u + 1j * v, "YX": u - 1j * v, "YY": i - q}
    return np.array([table[name] for name in names.split()])


def sky(points, uvw, window):
    """Return the visibilities, as (correlations, channels, rows)."""
    frequencies = window.frequencies
    stokes = sum(
        point.shares(frequencies)[:, :, None] * unpolarised([point.source], uvw, frequencies)
        for point in points
    )
    return correlations(stokes, window.correlations)


def make_polarised_ms(path, points=POINTS, windows=WINDOWS, **options):
    """Write a MeasurementSet of one field. `options` are those of `make_ms`."""
    path = make_ms(path, (), windows, **options)
    with open_table(path, write=True) as table:
        for index, window in enumerate(windows):
            rows = table.query(f"DATA_DESC_ID == {index}")
            rows.putcol("DATA", rows.getcol("DATA") + sky(points, rows.getcol("UVW"), window))
            rows.close()
    if "X" in windows[0].correlations:
        edit_column(path / "FEED", "POLARIZATION_TYPE", lambda c: np.where(c == "R", "X", "Y"))
    return path
