"""What self-calibration is asked to do."""

import math
import re
from dataclasses import dataclass
from typing import Literal, TypeAlias

from casa_hyperairi.errors import ParameterError

Mode: TypeAlias = Literal["none", "auto", "p", "ap"]
FEWEST_ANTENNAS = 3
"""For a phase. An amplitude needs one more."""
_SECONDS = {"": 1, "s": 1, "min": 60, "h": 3600}


@dataclass(frozen=True)
class SelfCal:
    mode: Mode = "none"
    """'auto' and 'ap' go on to amplitudes, which are kept only if the data support them."""
    interval: float | None = None
    """Seconds over which a gain is constant. None lets each antenna's signal decide."""
    scans: tuple[float, ...] = ()
    """The times at which scans begin, rising. No `interval` reaches across one."""


def interval_of(solint: str | float) -> float | None:
    """Return the seconds of gaincal's solint, and None for 'auto'."""
    text = str(solint).strip().lower()
    if text in (named := {"auto": None, "int": 0.0, "inf": math.inf}):
        return named[text]
    found = re.fullmatch(r"(-?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?)\s*(s|min|h|)", text)
    if not found:
        raise ParameterError(
            f"solint={solint!r} cannot be read. Give 'auto', 'int', 'inf', or a time such as "
            "'60s' or '2min'."
        )
    seconds = float(found[1]) * _SECONDS[found[2]]
    return math.inf if seconds < 0 else seconds
