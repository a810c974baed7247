"""What a MeasurementSet says of its telescope and fields, and the phase centre of the image."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.fields import Field, read_fields
from casa_hyperairi.casa.geometry.frames import Direction, Site
from casa_hyperairi.casa.ms.request import one_of
from casa_hyperairi.casa.ms.selection import Part
from casa_hyperairi.casa.ms.tables import open_table
from casa_hyperairi.casa.quantities import convert
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.errors import ParameterError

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
    """Metres, of the first row's first antenna."""
    all_diameters: Vector
    """Of every antenna in the ANTENNA table, selected or not."""
    lowest_frequency: float
    """Hz, of the first row's whole spectral window. It tells which receiver was used."""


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
        place, diameters = table.getcell("POSITION", antenna), table.getcol("DISH_DIAMETER")
    with open_table(part.vis, "SPECTRAL_WINDOW") as table:
        lowest = float(table.getcell("CHAN_FREQ", part.window.spw).min())
    with open_table(part.vis, "FIELD") as table:
        name = table.getcell("NAME", part.field)
    position, diameter = _position(telescope, place), float(diameters[antenna])
    return Observation(telescope, observer, name, epoch, position, diameter, diameters, lowest)


def is_on_earth(position: Vector) -> bool:
    """Tell whether a position can be in ITRF. Some writers give zeros, or local offsets."""
    return bool(0.9 < np.linalg.norm(position) / _EARTH_RADIUS < 1.1)


def phase_centre(
    phasecenter: str | int, first: Part, observation: Observation, fields: Mapping[int, Field]
) -> Field:
    """Return what tclean's `phasecenter` means, given the first MeasurementSet's `fields`."""
    text = str(phasecenter).strip()
    with open_table(first.vis, "FIELD") as table:
        names = list(table.getcol("NAME"))
    if not text:
        number = first.field
    elif text.isdecimal():
        number = int(text)
        if number >= len(names):
            raise ParameterError(
                f"phasecenter={phasecenter!r}: {first.vis} has only fields 0 to {len(names) - 1}."
            )
    elif text in names:
        number = names.index(text)
    else:
        return Field(_parse_direction(text))
    site = Site(observation.position, observation.epoch)
    return fields.get(number) or read_fields(first.vis, {number: observation.epoch}, site)[number]


def _parse_direction(text: str) -> Direction:
    words = text.replace(",", " ").split()
    if len(words) == 1:
        raise ParameterError(
            f"phasecenter={text!r} is not a field's name, and only fields that move, by their own "
            f"ephemeris or a polynomial, can be tracked. {_EXAMPLE}"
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
    return antenna if is_on_earth(antenna) else np.array([_EARTH_RADIUS, 0.0, 0.0])
