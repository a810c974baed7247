"""What to image, in tclean's names and syntax."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from casa_hyperairi.errors import ParameterError


@dataclass(frozen=True)
class Selection:
    """The data to take from one MeasurementSet."""

    vis: Path
    field: str = ""
    spw: str = ""
    timerange: str = ""
    uvrange: str = ""
    antenna: str = ""
    scan: str = ""
    observation: str = ""
    intent: str = ""
    datacolumn: str = "corrected"


@dataclass(frozen=True)
class Geometry:
    imsize: tuple[int, int]
    cell: tuple[str | float, ...] = ()
    """Empty, to choose it from the longest baseline and `superresolution`."""
    phasecenter: str | int = ""
    stokes: str = "I"
    superresolution: float = 1.5
    use_w: bool = True
    """False is tclean's gridder='standard'."""


@dataclass(frozen=True)
class Spectral:
    specmode: str = "mvc"
    nchan: int = -1
    start: Any = ""
    width: Any = ""
    outframe: str = "LSRK"
    veltype: str = "radio"
    restfreq: Any = ""
    reffreq: Any = ""
    interpolation: str = "linear"


@dataclass(frozen=True)
class Weighting:
    weighting: str = "natural"
    robust: float = 0.5
    noise: Any = "1.0Jy"
    npixels: int = 0
    uvtaper: tuple[str, ...] = ()
    perchanweightdensity: bool = True


@dataclass(frozen=True)
class Request:
    selections: tuple[Selection, ...]
    geometry: Geometry
    spectral: Spectral = field(default_factory=Spectral)
    weighting: Weighting = field(default_factory=Weighting)


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    """Return the choice that `value` spells in any case, or raise an error that lists them."""
    for choice in choices:
        if choice.lower() == value.lower():
            return choice
    listed = ", ".join(map(repr, choices))
    raise ParameterError(f"{name}={value!r} is not supported. Use one of {listed}.")
