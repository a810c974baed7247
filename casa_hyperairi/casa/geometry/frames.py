"""Directions on the sky and frames of frequency, through CASA's measures."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.setup import load_casatools

UNCONVERTIBLE = ("REST", "Undefined")
"""Frames of frequency that no motion of the observer relates to the others."""
_SECONDS_PER_NODE = 600.0
"""Over this time the Earth's turning changes a Doppler shift linearly, to within 0.2 m/s."""
_PROBE = 1e-4
"""Radians to the nearby directions that show how a change of frame turns the sky."""


@dataclass(frozen=True)
class Direction:
    frame: str
    longitude: float
    """Radians, as is the latitude."""
    latitude: float

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Direction":
        """Return the direction in a record of the measures tool."""
        return cls(record["refer"], float(record["m0"]["value"]), float(record["m1"]["value"]))

    @classmethod
    def along(cls, frame: str, vector: Vector) -> "Direction":
        """Return the direction of a Cartesian vector."""
        x, y, z = map(float, vector)
        return cls(frame, math.atan2(y, x), math.atan2(z, math.hypot(x, y)))

    @property
    def record(self) -> dict[str, Any]:
        return _record("direction", self.frame, [self.longitude, self.latitude], "rad")

    @property
    def axes(self) -> Vector:
        """Rows of unit vectors along u, v and w: east, north, and towards it."""
        sin, cos = math.sin(self.longitude), math.cos(self.longitude)
        rise, run = math.sin(self.latitude), math.cos(self.latitude)
        east, north = [-sin, cos, 0.0], [-rise * cos, -rise * sin, run]
        return np.array([east, north, [run * cos, run * sin, rise]])

    def separation(self, other: "Direction") -> float:
        """Return the angle to a direction in the same frame."""
        return 2 * math.asin(min(1.0, math.dist(self.axes[2], other.axes[2]) / 2))


@dataclass(frozen=True, eq=False)
class Doppler:
    """The frequency in the image's frame over that in the data's, at some times."""

    times: Vector
    factors: Vector

    def __call__(self, times: Vector) -> Vector:
        return np.asarray(np.interp(times, self.times, self.factors))


NO_DOPPLER = Doppler(np.zeros(1), np.ones(1))


class Site:
    """Converts between frames for an observer at `position` (ITRF, metres) and MJD seconds."""

    def __init__(self, position: Vector, time: float) -> None:
        self._measures, self._time = load_casatools().measures(), time
        x, y, z = (f"{float(value)!r}m" for value in position)
        self._measures.doframe(self._measures.position("ITRF", x, y, z))

    def convert(self, direction: Direction, frame: str) -> Direction:
        if direction.frame == frame:
            return direction
        self._set_time(self._time)
        return Direction.of(self._measures.measure(direction.record, frame))

    def rotation(self, field: Direction, centre: Direction) -> Vector | None:
        """Return the matrix that turns a field's uvw towards `centre`, if that is elsewhere."""
        # At the north pole itself, FITS and CASA turn an image upside down.
        turn = np.array([[-1], [-1], [1]]) if centre.latitude >= math.pi / 2 else 1
        if field == centre and centre.latitude < math.pi / 2:
            return None
        axes = field.axes
        if field.frame != centre.frame:
            above = Direction.along(field.frame, axes[2] + _PROBE * axes[1])
            towards, ahead = (self.convert(d, centre.frame).axes[2] for d in (field, above))
            east = np.cross(ahead - towards, towards)
            east /= np.linalg.norm(east)
            axes = np.array([east, np.cross(towards, east), towards])
        return np.asarray(turn * centre.axes @ axes.T)

    def turning(self, near: Direction, frame: str, time: float) -> Vector:
        """Return the matrix that takes unit vectors close to `near` into `frame` at some time."""
        self._set_time(time)
        east, north, towards = near.axes
        probes = [towards, towards + _PROBE * east, towards + _PROBE * north]
        before = [Direction.along(near.frame, probe) for probe in probes]
        after = [Direction.of(self._measures.measure(d.record, frame)) for d in before]
        given, turned = (np.array([d.axes[2] for d in triad]) for triad in (before, after))
        return np.asarray(np.linalg.solve(given, turned).T)

    def doppler(self, field: Direction, source: str, target: str, times: Vector) -> Doppler:
        """Return the shift from frame `source` to `target`, exact at enough of `times`."""
        if source == target or source in UNCONVERTIBLE or target in UNCONVERTIBLE:
            return NO_DOPPLER
        times = np.unique(times)
        _, firsts = np.unique((times - times[0]) // _SECONDS_PER_NODE, return_index=True)
        # The last time of each stretch is a node too, so that none is interpolated over a gap.
        nodes = np.unique(times[np.concatenate([firsts, firsts - 1])])
        self._measures.doframe(field.record)
        return Doppler(nodes, np.array([self._factor(source, target, time) for time in nodes]))

    def _factor(self, source: str, target: str, time: float) -> float:
        self._set_time(time)
        unit = _record("frequency", source, [1e9], "Hz")
        return float(self._measures.measure(unit, target)["m0"]["value"]) / 1e9

    def _set_time(self, time: float) -> None:
        self._measures.doframe(_record("epoch", "UTC", [time / 86400], "d"))


def _record(kind: str, frame: str, values: list[float], unit: str) -> dict[str, Any]:
    parts = {f"m{i}": {"value": float(value), "unit": unit} for i, value in enumerate(values)}
    return {"type": kind, "refer": frame, **parts}
