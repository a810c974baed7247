"""usepointing=True: where the POINTING table says that each row's antennas pointed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.frames import Direction, Site
from casa_hyperairi.casa.ms.observation import Observation, is_on_earth
from casa_hyperairi.casa.ms.tables import open_rows, open_table

_SECONDS_OF_SLACK = 1.0
"""An entry still serves a row that lies this long beyond its interval."""
_FIXED_FRAMES = ("J2000", "ICRS", "B1950", "GALACTIC")
"""Frames that do not turn with time."""
_LOCAL_FRAMES = ("AZEL", "HADEC")
"""How the names begin of the frames that depend on the observer's place."""


def antenna_directions(
    vis: Path, antennas: NDArray[Any], times: Vector, observation: Observation, frame: str
) -> Vector:
    """Return unit vectors (n, 3) in `frame` for antennas at times, or NaN where none is given."""
    found = np.full((len(times), 3), np.nan)
    with open_table(vis, "POINTING") as table:
        entries = _nearest_entries(table, antennas, times) if table.nrows() else np.zeros(0, int)
        known = np.flatnonzero(entries >= 0)
        if not known.size:
            return found
        used, inverse = np.unique(entries[known], return_inverse=True)
        given = table.getcolkeyword("DIRECTION", "MEASINFO").get("Ref", "J2000")
        with open_rows(table, used) as rows:
            longitude, latitude = rows.getcolslice("DIRECTION", [0, 0], [1, 0], [1, 1])[:, 0]
            moments, owners = rows.getcol("TIME"), rows.getcol("ANTENNA_ID")
    run = np.cos(latitude)
    vectors = np.column_stack([run * np.cos(longitude), run * np.sin(longitude), np.sin(latitude)])
    places = _places(vis, np.unique(owners), observation)
    if given.startswith(_LOCAL_FRAMES):
        # ITRF is the same for all antennas, so each time then needs only one conversion.
        for antenna, place in places.items():
            own = np.flatnonzero(owners == antenna)
            near, time = Direction.along(given, vectors[own[0]]), moments[own[0]]
            vectors[own] = vectors[own] @ Site(place, time).turning(near, "ITRF", time).T
        given = "ITRF"
    if given != frame:
        site = Site(places[owners[0]], moments[0])
        for chosen in [np.arange(len(used))] if given in _FIXED_FRAMES else _runs(moments):
            near = Direction.along(given, vectors[chosen[0]])
            vectors[chosen] = vectors[chosen] @ site.turning(near, frame, moments[chosen[0]]).T
    found[known] = vectors[inverse]
    return found


def _places(vis: Path, antennas: NDArray[Any], observation: Observation) -> dict[int, Vector]:
    """Return the place to which each antenna's azimuth and elevation refer.

    The VLA's refer to the centre of the array, and other telescopes' to the antenna itself. Every
    31 m between the two is an arcsecond on the sky.
    """
    with open_table(vis, "ANTENNA") as table:
        positions = table.getcol("POSITION").T
    central = "VLA" in observation.telescope
    return {
        int(k): observation.position if central or not is_on_earth(positions[k]) else positions[k]
        for k in antennas
    }


def _nearest_entries(table: Any, antennas: NDArray[Any], times: Vector) -> NDArray[np.int64]:
    """Return the table's row for each antenna and time, or -1 if none is near enough."""
    owners, moments, intervals = (table.getcol(c) for c in ("ANTENNA_ID", "TIME", "INTERVAL"))
    entries = np.full(len(times), -1)
    for antenna in np.intersect1d(antennas, owners):
        own, asked = np.flatnonzero(owners == antenna), np.flatnonzero(antennas == antenna)
        own = own[np.argsort(moments[own], kind="stable")]
        nearest = own[np.searchsorted((moments[own][1:] + moments[own][:-1]) / 2, times[asked])]
        reach = np.where(intervals[nearest] > 0, intervals[nearest] + _SECONDS_OF_SLACK, np.inf)
        entries[asked] = np.where(np.abs(moments[nearest] - times[asked]) <= reach, nearest, -1)
    return entries


def _runs(moments: Vector) -> Iterator[NDArray[np.intp]]:
    order = np.argsort(moments, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(moments[order])) + 1)
