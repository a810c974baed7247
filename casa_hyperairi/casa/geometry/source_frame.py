"""The frame in which a moving body is at rest: specmode='cubesource'."""

from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.frames import Direction, Doppler, Site
from casa_hyperairi.casa.ms.selection import Part
from casa_hyperairi.casa.ms.tables import open_table
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.errors import DataError, ParameterError

_AU_PER_DAY = 149597870700 / 86400
"""In m/s."""
_AT_THE_CENTRE = 1e-3
"""An ephemeris for an observer within this many km of the Earth's centre is geocentric."""


def source_doppler(part: Part, towards: Direction, site: Site, times: Vector) -> Doppler:
    """Return the shift from the frame of a part's data to that of the body which it follows."""
    days, speeds, frame = _radial_velocities(part)
    times = np.unique(times)
    beta = np.interp(times / 86400, days, speeds) / LIGHT_SPEED
    observer = site.doppler(towards, part.window.frame, frame, times)
    return Doppler(times, observer(times) * np.sqrt((1 + beta) / (1 - beta)))


def _radial_velocities(part: Part) -> tuple[Vector, Vector, str]:
    """Return the MJDs of a field's ephemeris, the speeds away in m/s, and the frame of those."""
    with open_table(part.vis, "FIELD") as table:
        has_column = "EPHEMERIS_ID" in table.colnames()
        number = table.getcell("EPHEMERIS_ID", part.field) if has_column else -1
        folder = Path(table.name())
    if (path := next(folder.glob(f"EPHEM{number}_*.tab"), None)) is None:
        raise ParameterError(
            f"specmode='cubesource' needs an ephemeris, and field {part.field} of {part.vis} has "
            "none. Attach one with fixplanets, or use specmode='cube'."
        )
    with open_table(path) as table:
        if "RadVel" not in table.colnames():
            raise DataError(f"vis: the ephemeris {path} has no RadVel, which 'cubesource' needs.")
        frame = "TOPO" if abs(table.getkeyword("GeoDist")) > _AT_THE_CENTRE else "GEO"
        return table.getcol("MJD"), table.getcol("RadVel") * _AU_PER_DAY, frame
