"""What a MeasurementSet says of its telescope and fields, and the phase centre of the image."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.frames import Direction
from casa_hyperairi.casa.quantities import convert
from casa_hyperairi.casa.request import one_of
from casa_hyperairi.casa.selection import Part
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.casa.tables import open_ms, open_table
from casa_hyperairi.errors import DataError, ParameterError

log = logging.getLogger(__name__)

_EARTH_RADIUS = 6.371e6
_EXAMPLE = "Give a field's number or name, or a direction such as 'J2000 19h30m00 -40d00m00'."


@dataclass(frozen=True, eq=False)
class Observation:
    telescope: str
    observer: str
    object: str
    epoch: float
    """Of the first selected row, in MJD seconds (UTC)."""
    position: Vector
    """ITRF, in metres."""
    dish_diameter: float
    """Metres."""


def describe(part: Part, epoch: float) -> Observation:
    """Return the facts about a part's first row."""
    with open_table(part.vis) as table:
        row = int(part.rows[0])
        number, antenna = (int(table.getcell(c, row)) for c in ("OBSERVATION_ID", "ANTENNA1"))
    telescope = observer = ""
    with open_table(part.vis, "OBSERVATION") as table:
        if table.nrows():
            number = number if 0 <= number < table.nrows() else 0
            telescope, observer = (table.getcell(c, number) for c in ("TELESCOPE_NAME", "OBSERVER"))
    with open_table(part.vis, "ANTENNA") as table:
        place, diameter = (table.getcell(c, antenna) for c in ("POSITION", "DISH_DIAMETER"))
    with open_table(part.vis, "FIELD") as table:
        name = table.getcell("NAME", part.field)
    return Observation(telescope, observer, name, epoch, _position(telescope, place), diameter)


def field_directions(vis: Path, fields: set[int], time: float) -> dict[int, Direction]:
    """Return the fields' phase centres. Those that move are taken at `time`, and so tracked."""
    with open_ms(vis) as tool:
        records = {n: tool.getfielddirmeas("PHASE_DIR", n, time) for n in sorted(fields)}
    for number, record in records.items():
        if not isinstance(record, dict):
            raise DataError(
                f"vis: field {number} of {vis} has no direction. Either the FIELD table lacks it, "
                "or its ephemeris does not cover the time of the observation."
            )
    return {number: Direction.of(record) for number, record in records.items()}


def phase_centre(phasecenter: str | int, parts: Sequence[Part], time: float) -> Direction:
    """Return what tclean's `phasecenter` means. Fields are those of the first MeasurementSet."""
    text, first = str(phasecenter).strip(), parts[0]
    with open_table(first.vis, "FIELD") as table:
        names = list(table.getcol("NAME"))
    ephemerides = _ephemerides(parts)
    moves = any(number >= 0 for _, number in ephemerides)
    tracks = text.upper() == "TRACKFIELD" and moves and len(ephemerides) == 1
    if moves and not tracks:
        log.warning("The field has an ephemeris. The image follows it, as with 'TRACKFIELD'.")
    if not text or tracks:
        field = first.field
    elif text.isdecimal():
        field = int(text)
        if field >= len(names):
            raise ParameterError(
                f"phasecenter={phasecenter!r}: {first.vis} has only fields 0 to {len(names) - 1}."
            )
    elif text in names:
        field = names.index(text)
    else:
        return _parse_direction(text)
    return field_directions(first.vis, {field}, time)[field]


def _ephemerides(parts: Sequence[Part]) -> set[tuple[Path, int]]:
    """Return the parts' MeasurementSets and ephemerides, which are -1 for fields that are fixed."""
    found = set()
    for vis in {part.vis for part in parts}:
        with open_table(vis, "FIELD") as table:
            has_column = "EPHEMERIS_ID" in table.colnames()
            numbers = table.getcol("EPHEMERIS_ID") if has_column else np.full(table.nrows(), -1)
        found |= {(vis, int(numbers[part.field])) for part in parts if part.vis == vis}
    return found


def _parse_direction(text: str) -> Direction:
    words = text.replace(",", " ").split()
    if len(words) == 1:
        raise ParameterError(
            f"phasecenter={text!r} is not a field's name, and only fields that share their own "
            f"ephemeris can be tracked. {_EXAMPLE}"
        )
    *frame, longitude, latitude = words
    angles = [convert(word, "rad", "rad") for word in (longitude, latitude)]
    if len(frame) > 1 or angles[0] is None or angles[1] is None:
        raise ParameterError(f"phasecenter={text!r} cannot be read. {_EXAMPLE}")
    hint = "CASA reads a latitude with colons as hours: write degrees as 40.00.00 or 40d00m00."
    if abs(angles[1]) > math.pi / 2 + 1e-12:
        raise ParameterError(f"phasecenter={text!r} is beyond the pole. {hint}")
    if ":" in latitude:
        log.warning("phasecenter=%r: %s", text, hint)
    measures = load_casatools().measures()
    known = measures.listcodes(measures.direction())["normal"].tolist()
    name = one_of("phasecenter's frame", "".join(frame) or "J2000", known)
    return Direction(name, angles[0], angles[1])


def _position(telescope: str, antenna: Vector) -> Vector:
    """Return the observatory's position if CASA knows it, or else that of one of its antennas."""
    measures = load_casatools().measures()
    known = {name.upper(): name for name in measures.obslist()}
    if telescope.upper() in known:
        place = measures.measure(measures.observatory(known[telescope.upper()]), "ITRF")
        antenna = np.array(measures.addxvalue(place)["value"], float)
    on_earth = 0.9 < np.linalg.norm(antenna) / _EARTH_RADIUS < 1.1
    return antenna if on_earth else np.array([_EARTH_RADIUS, 0.0, 0.0])
