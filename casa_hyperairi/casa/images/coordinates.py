"""The coordinate system of the products, laid out as tclean's."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.ms.observation import Observation
from casa_hyperairi.casa.setup import load_casatools

Coordinates: TypeAlias = dict[str, Any]
"""The record of a CASA coordinate system."""

_WCS_CHOOSES = 999.0
"""casacore's value for a pole that WCSLIB is to work out."""


@contextmanager
def coordinate_tool(coordinates: Coordinates) -> Iterator[Any]:
    """Yield a coordsys tool that holds `coordinates`."""
    tool = load_casatools().coordsys()
    try:
        tool.fromrecord(coordinates)
        yield tool
    finally:
        tool.done()


def stokes_planes(coordinates: Coordinates) -> tuple[str, ...]:
    """Return the names along the Stokes axis. Without one, an image is of Stokes I."""
    axes = (value for key, value in coordinates.items() if key.startswith("stokes"))
    return tuple(map(str, next(axes, {"stokes": ["I"]})["stokes"]))


def cube_coordinates(layout: Layout) -> Coordinates:
    """Return the axes RA, Dec, Stokes and frequency of the cube."""
    axis = layout.axis
    if axis.linear and len(axis.frequencies) > 1:
        return _coordinates(layout, axis.frequencies[0], axis.frequencies[1] - axis.frequencies[0])
    coordinates = _coordinates(layout, axis.frequencies[0], axis.widths[0])
    return coordinates if axis.linear else _with_frequencies(coordinates, axis.frequencies)


def band_coordinates(layout: Layout) -> Coordinates:
    """Return the axes of a map of the whole band: one channel, at the reference frequency."""
    axis = layout.axis
    halves = np.abs(axis.widths) / 2
    width = np.max(axis.frequencies + halves) - np.min(axis.frequencies - halves)
    return _coordinates(layout, axis.reffreq, axis.bandwidth or width)


def pointing_pixel(layout: Layout) -> tuple[float, float]:
    """Return where the antennas point, in pixels. Behind the image's plane, that is infinity."""
    centre, pointing, grid = layout.centre, layout.pointing, layout.grid
    turn = pointing.longitude - centre.longitude
    sin0, cos0 = math.sin(centre.latitude), math.cos(centre.latitude)
    sin1, cos1 = math.sin(pointing.latitude), math.cos(pointing.latitude)
    if sin0 * sin1 + cos0 * cos1 * math.cos(turn) <= 0:
        return math.inf, math.inf
    east, north = cos1 * math.sin(turn), cos0 * sin1 - sin0 * cos1 * math.cos(turn)
    x, y = grid.reference_pixel
    return x - east / grid.cell[0], y + north / grid.cell[1]


def _coordinates(layout: Layout, frequency: float, width: float) -> Coordinates:
    blank = load_casatools().coordsys()
    tool = blank.newcoordsys(direction=True, spectral=True, stokes=list(layout.stokes_axis))
    try:
        tool.setreferencecode(layout.centre.frame, "direction", False)
        tool.setreferencecode(layout.axis.frame, "spectral", False)
        record: Coordinates = tool.torecord()
    finally:
        tool.done()
        blank.done()
    grid, rest = layout.grid, float(layout.axis.restfreq)
    centre = np.array([layout.centre.longitude % math.tau, layout.centre.latitude])
    record["direction0"] |= {
        "units": np.array(["rad", "rad"]),
        "crval": centre,
        "crpix": np.array(grid.reference_pixel, float),
        "cdelt": np.array([-grid.cell[0], grid.cell[1]]),
        "longpole": _WCS_CHOOSES,
        "latpole": _WCS_CHOOSES,
    }
    record["spectral2"] |= {"restfreq": rest, "restfreqs": np.array([rest])}
    record["spectral2"]["wcs"] |= {"crval": float(frequency), "cdelt": float(width), "crpix": 0.0}
    record["pointingcenter"] = {"initial": False, "value": centre}
    # What an axis stands for once a task has dropped it.
    record["worldreplace0"], record["worldreplace2"] = centre, np.array([frequency], float)
    return record | _observation(layout.observation)


def _observation(observation: Observation) -> Coordinates:
    x, y, z = map(float, observation.position)
    spherical = [(math.atan2(y, x), "rad"), (math.atan2(z, math.hypot(x, y)), "rad")]
    spherical.append((math.hypot(x, y, z), "m"))
    return {
        "telescope": observation.telescope,
        "observer": observation.observer,
        "obsdate": _measure("epoch", "UTC", [(observation.epoch / 86400, "d")]),
        "telescopeposition": _measure("position", "ITRF", spherical),
    }


def _measure(kind: str, frame: str, parts: list[tuple[float, str]]) -> dict[str, Any]:
    quantities = {f"m{i}": {"value": float(x), "unit": unit} for i, (x, unit) in enumerate(parts)}
    return {"type": kind, "refer": frame, **quantities}


def _with_frequencies(coordinates: Coordinates, frequencies: Vector) -> Coordinates:
    with coordinate_tool(coordinates) as tool:
        tool.setspectral(frequencies={"value": frequencies, "unit": "Hz"})
        tabulated: Coordinates = tool.torecord()
    return tabulated
