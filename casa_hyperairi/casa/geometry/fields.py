"""Where the fields are on the sky, and how those that move are followed.

A field moves if it has an ephemeris, or a PHASE_DIR that is a polynomial in time. Its visibilities
are phased to the moving centre already. To follow it over several days is to put each day's body
where the first day's was, with the fields at their offsets from it.

phaseshift and fixvis move a fixed field's PHASE_DIR, and leave its DELAY_DIR where the dishes
pointed.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.casa.geometry.frames import Direction, Site
from casa_hyperairi.casa.ms.tables import open_ms, open_table
from casa_hyperairi.errors import DataError

log = logging.getLogger(__name__)

_FARTHEST_SHIFT = math.radians(10)
"""No mosaic of dishes is shifted farther. Such a DELAY_DIR was more likely never filled in."""


@dataclass(frozen=True)
class Field:
    """A row of the FIELD table, at the first time that was selected of it."""

    direction: Direction
    """The phase centre."""
    body: Direction | None = None
    """Where that which it follows was then. None if the field is fixed."""
    motion: str = ""
    """What makes it move, in words."""
    pointing: Direction | None = None
    """Where the dishes pointed, in the frame of `direction`. If None, they pointed at that."""

    @property
    def shift(self) -> float:
        """The angle from the pointing to the phase centre."""
        return self.direction.separation(self.pointing or self.direction)

    def aimed(self, anchor: Direction | None) -> Direction:
        """Return where the dishes pointed, on the sky of `placed`."""
        return self.pointing or self.placed(anchor)

    def placed(self, anchor: Direction | None) -> Direction:
        """Return the phase centre on a sky on which the body stays at `anchor`."""
        if self.body is None or anchor is None or self.body == anchor:
            return self.direction
        if self.direction == self.body:
            return anchor
        offset = self.body.axes @ self.direction.axes[2]
        return Direction.along(anchor.frame, anchor.axes.T @ offset)


def read_fields(vis: Path, times: Mapping[int, float], site: Site) -> dict[int, Field]:
    """Return some fields, each at its own time in MJD seconds."""
    with open_table(vis, "FIELD") as table:
        has_column = "EPHEMERIS_ID" in table.colnames()
        ephemerides = table.getcol("EPHEMERIS_ID") if has_column else np.full(table.nrows(), -1)
        names = list(table.getcol("NAME"))
        drifting = [n for n in sorted(times) if 0 <= n < len(names) and _drifts(table, n)]
        has_delay = [table.iscelldefined("DELAY_DIR", n) for n in range(len(names))]
    fields = {}
    with open_ms(vis) as tool:
        for number, time in sorted(times.items()):
            direction = _direction(tool, vis, "PHASE_DIR", number, time)
            if ephemerides[number] >= 0:
                body = _direction(tool, vis, "EPHEMERIS_DIR", number, time)
                fields[number] = Field(direction, body, "an ephemeris")
            elif number in drifting:
                # The first stands for the body. A field of its name is that on another day.
                leader = number if names[number] == names[drifting[0]] else drifting[0]
                body = _direction(tool, vis, "PHASE_DIR", leader, time)
                fields[number] = Field(direction, body, "a polynomial PHASE_DIR")
            elif has_delay[number]:
                delay = _direction(tool, vis, "DELAY_DIR", number, time)
                fields[number] = Field(direction, pointing=site.convert(delay, direction.frame))
            else:
                fields[number] = Field(direction)
    return _without_unset_pointings(vis, fields)


def first_body(fields: Sequence[Field]) -> Direction | None:
    """Return where the image holds a moving body still, or None if no field moves."""
    return next((field.body for field in fields if field.body), None)


def report_tracking(fields: Sequence[Field], asked: bool) -> None:
    """Warn of tracking that the user has not `asked` for, or that cannot suit every field."""
    motions = " or ".join(sorted({field.motion for field in fields if field.body}))
    if motions and not asked:
        log.warning(
            "The field moves: it has %s. The image follows it, as with phasecenter='TRACKFIELD', "
            "so fixed sources are smeared.",
            motions,
        )
    if motions and not all(field.body for field in fields):
        log.warning(
            "Some of the selected fields move and others are fixed, so they do not see one sky. "
            "Select one kind with field."
        )


def _without_unset_pointings(vis: Path, fields: dict[int, Field]) -> dict[int, Field]:
    unset = [number for number, field in fields.items() if field.shift > _FARTHEST_SHIFT]
    if unset:
        log.warning(
            "The DELAY_DIR of field %s of %s is over %g degrees from the phase centre, so the "
            "dishes are taken to have pointed at the phase centre. If the data were shifted that "
            "far, the primary beam is wrong: image the unshifted data with phasecenter.",
            *(", ".join(map(str, unset)), vis, math.degrees(_FARTHEST_SHIFT)),
        )
    return fields | {number: Field(fields[number].direction) for number in unset}


def _drifts(table: Any, number: int) -> bool:
    terms = table.getcell("PHASE_DIR", number)[:, : table.getcell("NUM_POLY", number) + 1]
    return bool(terms[:, 1:].any())


def _direction(tool: Any, vis: Path, column: str, number: int, time: float) -> Direction:
    record = tool.getfielddirmeas(column, number, time)
    if not isinstance(record, dict):
        raise DataError(
            f"vis: field {number} of {vis} has no direction. Either the FIELD table lacks it, "
            "or its ephemeris does not cover the time of the observation."
        )
    return Direction.of(record)
