"""Beams as casacore stores them, in the `imageinfo` keyword of an image's table.

The image tool copies and saves all the beams whenever one is set, which takes minutes for a cube of
a thousand channels. So they are written as one record.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.image.beam import Beam

_ONE, _MANY = "restoringbeam", "perplanebeams"


def with_beams(
    info: Mapping[str, Any], beams: Sequence[Beam], planes: tuple[int, int], stokes: int
) -> dict[str, Any]:
    """Return `info` with one beam, or one for each channel, at a place on the Stokes axis.

    `planes` counts the image's Stokes parameters and channels. The other Stokes parameters keep
    their beams, or take these if they have none.
    """
    (count, channels), records = planes, list(map(_record, beams))
    rest = {key: value for key, value in info.items() if key not in (_ONE, _MANY)}
    if not records:
        return dict(info)
    if len(records) == 1 and _MANY not in info and _holds(info, beams[0]):
        return rest | {_ONE: info.get(_ONE, records[0])}
    records *= channels // len(records)
    earlier = [info[_ONE]] * channels if _ONE in info else records
    table = {f"*{k}": record for k, record in enumerate(earlier * count)} | info.get(_MANY, {})
    table |= {f"*{stokes * channels + k}": record for k, record in enumerate(records)}
    return rest | {_MANY: {"nChannels": channels, "nStokes": count} | table}


def beam_of(record: Mapping[str, Any]) -> Beam:
    quanta = load_casatools().quanta()
    parts = (record[key] for key in ("major", "minor", "positionangle"))
    return Beam(*(float(quanta.convert(part, "rad")["value"]) for part in parts))


def _holds(info: Mapping[str, Any], beam: Beam) -> bool:
    """Tell whether the image's one beam, if it has any, is this one."""
    record = _record(beam)
    stored = info.get(_ONE, record)
    return all(math.isclose(stored[k]["value"], record[k]["value"], rel_tol=1e-6) for k in record)


def _record(beam: Beam) -> dict[str, Any]:
    return {
        "major": {"value": math.degrees(beam.major) * 3600, "unit": "arcsec"},
        "minor": {"value": math.degrees(beam.minor) * 3600, "unit": "arcsec"},
        "positionangle": {"value": math.degrees(beam.angle), "unit": "deg"},
    }
