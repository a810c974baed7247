"""What to image, in tclean's names and syntax."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from casa_hyperairi.errors import ParameterError

SELECTION = ("field", "spw", "timerange", "uvrange", "antenna", "scan", "observation", "intent")
POWERS = {"flatsky": 0, "flatnoise": 1, "pbsquare": 2}
A_PROJECTION = ("awproject", "awprojectft", "awp2", "awphpg")
MOSAIC_GRIDDERS = ("mosaic", "ftmosaic", "mosaicft", *A_PROJECTION)
_LARGEST_SIDE = 1_000_000
"""Pixels. One such plane would take 4 TB."""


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
    for_mfs: bool = False
    """The planes of 'mvc' stand for tclean's 'mfs', whose one channel the band's maps have."""


@dataclass(frozen=True)
class Weighting:
    weighting: str = "natural"
    robust: float = 0.5
    noise: Any = "1.0Jy"
    npixels: int = 0
    uvtaper: tuple[str, ...] = ()
    perchanweightdensity: bool = True


@dataclass(frozen=True)
class Mosaic:
    mosweight: bool = True
    usepointing: bool = False
    pblimit: float = 0.2
    """The response below which there is no model. Not negative."""
    normtype: str = "flatnoise"
    vptable: str = ""
    predicting: bool = False
    """Stored models are to be read as the true sky, since each pointing applies its own beam."""

    @property
    def power(self) -> int:
        """The products hold the true sky times this power of the response."""
        return POWERS[self.normtype]


@dataclass(frozen=True)
class Request:
    selections: tuple[Selection, ...]
    geometry: Geometry
    spectral: Spectral = field(default_factory=Spectral)
    weighting: Weighting = field(default_factory=Weighting)
    mosaic: Mosaic | None = None


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    """Return the choice that `value` spells in any case, or raise an error that lists them."""
    for choice in choices:
        if choice.lower() == value.lower():
            return choice
    listed = ", ".join(map(repr, choices))
    raise ParameterError(f"{name}={value!r} is not supported. Use one of {listed}.")


def parse_request(p: dict[str, Any]) -> Request:
    """Return what the task's parameters ask to have imaged."""
    geometry = Geometry(
        imsize=_imsize(p["imsize"]),
        cell=tuple(as_list(p["cell"])),
        phasecenter=p["phasecenter"],
        stokes=p["stokes"],
        superresolution=p["superresolution"],
        use_w=p["gridder"] not in ("standard", "ft", "gridft"),
    )
    names = ("specmode", "nchan", "start", "width", "outframe", "veltype", "interpolation")
    spectral = Spectral(
        **{name: p[name] for name in names},
        restfreq=next(iter(as_list(p["restfreq"])), ""),
        reffreq=next(iter(as_list(p["reffreq"])), ""),
    )
    keys = ("weighting", "robust", "noise", "npixels", "perchanweightdensity")
    weighting = Weighting(**{key: p[key] for key in keys}, uvtaper=tuple(as_list(p["uvtaper"])))
    return Request(_selections(p), geometry, spectral, weighting, _mosaic(p))


def _mosaic(p: dict[str, Any]) -> Mosaic | None:
    if p["gridder"] not in MOSAIC_GRIDDERS:
        return None
    # Scripts write pblimit=-1 for "mask nothing". In tclean that leaves a mosaic empty.
    pblimit = abs(p["pblimit"]) if p["pblimit"] > -1 else 0.0
    return Mosaic(p["mosweight"], p["usepointing"], pblimit, p["normtype"], p["vptable"])


def _selections(p: dict[str, Any]) -> tuple[Selection, ...]:
    count, columns = len(p["vis"]), {}
    for name in SELECTION:
        entries = p[name] if isinstance(p[name], list) else [p[name]]
        if len(entries) not in (0, 1, count):
            raise ParameterError(
                f"{name} has {len(entries)} entries for {count} MeasurementSet(s). Give one "
                "string for all of them, with commas inside it, or one for each."
            )
        columns[name] = entries if len(entries) == count else (entries or [""]) * count
    return tuple(
        Selection(
            Path(vis),
            datacolumn=_datacolumn(p["datacolumn"]),
            **{name: str(column[position]) for name, column in columns.items()},
        )
        for position, vis in enumerate(p["vis"])
    )


def _datacolumn(name: str) -> str:
    """Return 'corrected' or 'data' for any of their spellings. Other names are refused later."""
    if name.lower().startswith("corr"):
        return "corrected"
    return "data" if name.lower().startswith("obs") else name


def _imsize(value: Any) -> tuple[int, int]:
    sides = as_list(value)
    if len(sides) not in (1, 2) or min(sides) < 1:
        raise ParameterError(f"imsize={value!r} must be one or two numbers of pixels.")
    if max(sides) > _LARGEST_SIDE:
        raise ParameterError(f"imsize={value!r} must be at most {_LARGEST_SIDE:,} pixels a side.")
    return sides[0], sides[-1]


def as_list(value: Any) -> list[Any]:
    """Return the entries of a parameter that takes one or several, leaving out empty ones."""
    return [item for item in (value if isinstance(value, list) else [value]) if item != ""]
