"""Where the antennas point, and the sizes of their dishes."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.fields import Field
from casa_hyperairi.casa.geometry.frames import Direction
from casa_hyperairi.casa.ms.selection import Part
from casa_hyperairi.casa.ms.tables import distinct, open_table
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED

log = logging.getLogger(__name__)

_SAME_POINTING = 0.01
"""The share of a primary beam's width within which its gain is taken to be the same."""
_SAME_DISH = 0.05
"""The relative difference within which two dishes are of one size."""
_HALF_POWER_WIDTH = 1.13
"""Of a dish with the usual taper, in wavelengths over the diameter."""


def dish_sizes(parts: Sequence[Part]) -> Vector:
    """Return the distinct diameters, in metres and rising, of the antennas that were selected."""
    found = []
    for vis in dict.fromkeys(part.vis for part in parts):
        with open_table(vis) as table:
            own = (part.rows for part in parts if part.vis == vis)
            used = np.concatenate([distinct(table, ["ANTENNA1", "ANTENNA2"], rows) for rows in own])
        with open_table(vis, "ANTENNA") as table:
            diameters = table.getcol("DISH_DIAMETER")
        found.extend(diameters[used[used < len(diameters)]])
    return np.unique([size for size in found if size > 0])


def beam_width(diameter: float, frequency: float) -> float:
    """Return roughly the full width at half power of a dish's beam, in radians."""
    return _HALF_POWER_WIDTH * LIGHT_SPEED / frequency / max(diameter, 1.0)


def sizes_differ(smallest: float, largest: float) -> bool:
    """Tell whether two dishes are too unlike to share a beam."""
    return largest > (1 + _SAME_DISH) * smallest


def report_phase_shifts(
    vis: Path, fields: Mapping[int, Field], diameter: float, frequency: float
) -> None:
    """Warn of fields whose dishes pointed away from the phase centre, which tclean overlooks."""
    width = beam_width(diameter, frequency)
    shifted = {n: f.shift for n, f in fields.items() if f.shift > _SAME_POINTING * width}
    if shifted:
        log.warning(
            "In %s the dishes pointed up to %.4g arcsec from the phase centre of field %s, as "
            "after phaseshift. The primary beam is centred on DELAY_DIR, where they pointed, and "
            "not on the phase centre as in tclean. If DELAY_DIR is wrong, copy PHASE_DIR into it.",
            *(vis, math.degrees(max(shifted.values())) * 3600, ", ".join(map(str, shifted))),
        )


def warn_of_unlike_beams(
    directions: Sequence[Direction], dishes: Vector, grid: Grid, frequency: float
) -> None:
    """Say what is wrong with an image that takes all the data to have one primary beam."""
    width = beam_width(dishes.max(initial=0), frequency)
    distinct = list(dict.fromkeys(directions))
    spread = max(distinct[0].separation(other) for other in distinct)
    if spread > _SAME_POINTING * width:
        log.warning(
            "The data hold %d pointings, up to %.3g arcsec (%.2g primary beams) from the first, "
            "but this gridder takes them to share one primary beam, so fluxes will be wrong. Use "
            "gridder='mosaic', or select one pointing with field.",
            *(len(distinct), math.degrees(spread) * 3600, spread / width),
        )
    mixed = len(dishes) > 1 and sizes_differ(dishes[0], dishes[-1])
    if mixed and grid.radius + spread > _SAME_POINTING * width:
        log.warning(
            "The data mix dish sizes (%s m), but this gridder takes them to share one primary "
            "beam, so fluxes away from its centre will be wrong. Use gridder='mosaic', or select "
            "one size with antenna.",
            ", ".join(f"{size:g}" for size in dishes),
        )
