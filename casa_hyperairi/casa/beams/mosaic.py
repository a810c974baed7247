"""Dividing a mosaic's rows by the beam through which they saw the sky."""

import logging
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.beams.dishes import Dish, pair_patterns
from casa_hyperairi.casa.beams.pointing_table import antenna_directions
from casa_hyperairi.casa.beams.pointings import beam_width
from casa_hyperairi.casa.geometry.frames import Direction
from casa_hyperairi.casa.ms.observation import Observation
from casa_hyperairi.casa.ms.request import Mosaic
from casa_hyperairi.casa.ms.selection import Indices, Part
from casa_hyperairi.casa.ms.tables import open_table
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.terms.mosaic.pointing import WELL_SEEN, Pointing
from casa_hyperairi.errors import ParameterError

log = logging.getLogger(__name__)

_ONE_POINTING = 0.05
"""Rows that point within this share of the beam's width are given their mean direction."""
_SQUINTING = 0.2
"""Two antennas this share of the beam's width apart lose 3% of the gain."""
_BEHIND = 9.0
"""A direction cosine that no beam reaches from, for pointings behind the image's plane."""


@dataclass(frozen=True, eq=False)
class Aimed:
    """What is selected from one MeasurementSet, and where its fields pointed on the image's sky."""

    parts: Sequence[Part]
    observation: Observation
    fields: Mapping[int, Direction]


@dataclass(frozen=True, eq=False)
class _Rows:
    """Arrays for every row of a MeasurementSet."""

    dishes: list[Dish]
    pairs: Indices
    """(rows, 2), rising: indices into `dishes`."""
    offsets: Vector
    """(rows, 2): direction cosines from the centre of the image."""


def divide_by_beam(
    sources: Sequence[Aimed], centre: Direction, mosaic: Mosaic, moving: bool
) -> list[list[tuple[Part, Pointing]]]:
    """Return for each part, in order, the parts of it that have one beam."""
    if moving and mosaic.usepointing:
        raise ParameterError(
            "usepointing=True is not built for fields that move. Leave it False, and each "
            "pointing is taken to be its field's centre."
        )
    tables = [_read_rows(source, centre, mosaic.usepointing) for source in sources]
    everything = [(p, t) for s, t in zip(sources, tables, strict=True) for p in s.parts]
    dishes = {t.dishes[k] for part, t in everything for k in np.unique(t.pairs[part.rows])}
    frequencies = np.unique(np.concatenate([part.window.frequencies for part, _ in everything]))
    pattern = pair_patterns(dishes, [s.observation for s in sources], frequencies, mosaic.vptable)
    step = _ONE_POINTING * beam_width(max(dish.diameter for dish in dishes), frequencies[-1])
    pointings: dict[tuple[float, float, Dish, Dish], Pointing] = {}

    def pointing_of(table: _Rows, rows: Indices) -> Pointing:
        offsets = table.offsets[rows]
        east, north = (offsets[0] + (offsets - offsets[0]).mean(axis=0)).tolist()
        one, other = (table.dishes[k] for k in table.pairs[rows[0]])
        pointing = Pointing(east, north, pattern(one, other))
        return pointings.setdefault((east, north, one, other), pointing)

    return [
        [(replace(part, rows=rows), pointing_of(table, rows)) for rows in _split(part, table, step)]
        for part, table in everything
    ]


def check_reach(pointings: Sequence[Pointing], grid: Grid, frequency: float) -> None:
    """Refuse an image that no pointing saw, and say how many did."""
    places: dict[tuple[float, float], bool] = {}
    for pointing in dict.fromkeys(pointings):
        place, reaches = (
            (pointing.east, pointing.north),
            pointing.beam(frequency).patch(grid, WELL_SEEN),
        )
        places[place] = places.get(place, False) or reaches is not None
    if not any(places.values()):
        raise ParameterError(
            "phasecenter: no selected pointing has a primary beam that reaches the image with a "
            "tenth of its gain. Check phasecenter, field and imsize."
        )
    log.info("The beams of %d of %d pointings reach the image.", sum(places.values()), len(places))


def beam_fingerprint(
    mosaic: Mosaic | None, pointings: Sequence[Pointing], frequency: float
) -> dict[str, Any]:
    """Return what tells one mosaic of the same rows from another, and from no mosaic."""
    if mosaic is None:
        return {}
    beams = (pointing.beam(frequency) for pointing in dict.fromkeys(pointings))
    text = " ".join(f"{b.east:.6g} {b.north:.6g} {b.gains @ b.radii:.4g}" for b in beams)
    return {
        "gridder": "mosaic",
        "mosweight": mosaic.mosweight,
        "pblimit": mosaic.pblimit,
        "the pointings and their beams": f"{zlib.crc32(text.encode()):08x}",
    }


def _split(part: Part, table: _Rows, step: float) -> Iterator[Indices]:
    offsets = table.offsets[part.rows]
    cells = np.rint((offsets - np.median(offsets, axis=0)) / step).astype(np.int64)
    keys = np.column_stack([table.pairs[part.rows], cells])
    order = np.lexsort(keys.T)
    changes = np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1
    yield from np.split(part.rows[order], changes)


def _read_rows(source: Aimed, centre: Direction, usepointing: bool) -> _Rows:
    vis = source.parts[0].vis
    with open_table(vis) as table:
        antennas = np.column_stack([table.getcol("ANTENNA1"), table.getcol("ANTENNA2")])
    with open_table(vis, "ANTENNA") as table:
        sizes, kinds = np.unique(table.getcol("DISH_DIAMETER"), return_inverse=True)
    offsets = np.zeros((len(antennas), 2))
    for part in source.parts:
        offsets[part.rows] = _offsets(source.fields[part.field].axes[2], centre)
    if usepointing:
        _follow_pointing_table(source, vis, antennas, offsets, centre)
    dishes = [Dish(source.observation.telescope, float(size)) for size in sizes]
    return _Rows(dishes, np.sort(kinds[antennas], axis=1), offsets)


def _follow_pointing_table(
    source: Aimed, vis: Path, antennas: Indices, offsets: Vector, centre: Direction
) -> None:
    """Replace the selected rows' `offsets` by the mean of their two antennas' own."""
    rows = np.concatenate([part.rows for part in source.parts])
    with open_table(vis) as table:
        times = np.repeat(table.getcol("TIME")[rows], 2)
    where = (source.observation, centre.frame)
    vectors = antenna_directions(vis, antennas[rows].ravel(), times, *where).reshape(-1, 2, 3)
    known = np.isfinite(vectors).all(axis=(1, 2))
    if not known.all():
        log.warning(
            "usepointing=True, but the POINTING table of %s has no direction for %.3g%% of the "
            "rows. They are taken to point at their field's centre.",
            *(vis, 100 * (1 - known.mean())),
        )
    both = _offsets(vectors[known], centre)
    offsets[rows[known]] = both.mean(axis=1)
    top = max(part.window.frequencies[-1] for part in source.parts)
    width = beam_width(source.observation.dish_diameter, top)
    apart = np.hypot(*(both[:, 0] - both[:, 1]).T) / width
    if (apart > _SQUINTING).any():
        log.warning(
            "In %.3g%% of the rows of %s the two antennas point up to %.2g primary beams apart. "
            "Their beam is put midway, and so is too strong. Consider flagging them.",
            *(100 * (apart > _SQUINTING).mean(), vis, apart.max()),
        )


def _offsets(vectors: Vector, centre: Direction) -> Vector:
    """Return direction cosines (..., 2) on the image, which is upside down at the north pole."""
    local = vectors @ centre.axes.T * (-1 if centre.latitude >= np.pi / 2 else 1)
    return np.where((vectors @ centre.axes[2])[..., None] > 0, local[..., :2], _BEHIND)
