"""A CASA component list, which ft and cl read, and which also opens as an image."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.frames import UNCONVERTIBLE, Direction
from casa_hyperairi.casa.images.coordinates import Coordinates
from casa_hyperairi.casa.images.files import Header, stamp
from casa_hyperairi.casa.log import ORIGIN
from casa_hyperairi.casa.models.column_writer import open_to_write
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.errors import DataError


@dataclass(frozen=True)
class Entry:
    """A point source. Its spectrum is a power law, a table, or with neither flat."""

    label: str
    direction: Direction
    flux: float
    """Jy at `frequency`, as is its error."""
    flux_error: float
    frequency: float
    index: tuple[float, float] | None = None
    """Alpha and beta."""
    index_error: float = 0.0
    table: tuple[Vector, Vector] | None = None
    """Rising frequencies, and the fluxes there."""


def write_component_list(
    path: Path, entries: Sequence[Entry], layout: Layout, header: Header
) -> None:
    """Write the list. As an image it has the header's pixels, in Stokes I."""
    image, (nx, ny, channels) = load_casatools().image(), header.shape
    try:
        record, shape = _record(entries, layout), [nx, ny, 1, channels]
        coordinates = _of_intensity(header.coordinates)
        image.fromcomplist(str(path), shape, record, coordinates, log=False, cache=False)
        image.sethistory(ORIGIN, list(header.history))
        image.done()
        _put_flux_errors(path, entries)
        stamp(path, header)
    except RuntimeError as error:
        raise DataError(f"Could not write {path}. CASA says: {error}") from error
    finally:
        image.done()


def _of_intensity(coordinates: Coordinates) -> Coordinates:
    """CASA cannot draw components in a single hand, such as XX."""
    return {
        key: axis | {"stokes": np.array(["I"])} if key.startswith("stokes") else axis
        for key, axis in coordinates.items()
    }


def _put_flux_errors(path: Path, entries: Sequence[Entry]) -> None:
    """Write them into the table, since the tools drop them on the way there."""
    errors = np.zeros((4, len(entries)), complex)
    errors[0] = [entry.flux_error for entry in entries]
    with open_to_write(path) as table:
        table.putcol("Flux_Error", errors)


def _record(entries: Sequence[Entry], layout: Layout) -> dict[str, Any]:
    frames = (layout.axis.frame, layout.routes[0].part.window.frame, "TOPO")
    frame = next(frame for frame in frames if frame not in UNCONVERTIBLE)
    tool = load_casatools().componentlist()
    try:
        for number, entry in enumerate(entries):
            _add(tool, number, entry, frame)
        record: dict[str, Any] = tool.torecord()
    finally:
        tool.close(False)
    for number, entry in enumerate(entries):
        if entry.index is not None:
            errors = np.array([entry.index_error, 0], float)
            record[f"component{number}"]["spectrum"]["error"] = errors
    return record


def _add(tool: Any, number: int, entry: Entry, frame: str) -> None:
    tool.addcomponent(
        flux=float(entry.flux),
        dir=entry.direction.record,
        freq=f"{frame} {float(entry.frequency)!r}Hz",
        label=entry.label,
    )
    if entry.index is not None:
        tool.setspectrum(number, "plp", list(map(float, entry.index)))
    elif entry.table is not None:
        tool.setspectrum(number, "tabular", [], *(column.tolist() for column in entry.table), frame)
