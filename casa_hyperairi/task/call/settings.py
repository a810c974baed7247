"""CASA's parameters, turned into the typed settings of each stage."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal

from casa_hyperairi.casa.ms.request import (
    Request,
    as_list,
    parse_request,
)
from casa_hyperairi.casa.quantities import measure
from casa_hyperairi.engine.calibration.settings import SelfCal, interval_of
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.outline import Outlining
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.solver.safeguards.roster import check_names
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.task.call.convention import Convention, named_convention


@dataclass(frozen=True)
class Guidance:
    """What the user knows of the sky."""

    masks: tuple[str, ...]
    pbmask: float
    startmodel: tuple[Path, ...]
    """One image, or Taylor terms."""
    alpha_image: Path | None
    outlined: Path | None = None
    """An earlier mask that an automatic one adds to."""


@dataclass(frozen=True)
class DishFiles:
    """A single dish's map, and how it is to be fitted."""

    image: Path
    psf: Path | None
    weight: float
    factor: float | None
    """None fits it."""


@dataclass(frozen=True)
class Output:
    """Which products are made, and what becomes of earlier ones."""

    imagename: Path
    restart: bool
    calcres: bool
    calcpsf: bool
    psfcutoff: float
    restoration: bool
    restoringbeam: Beam | Literal["common"] | None
    pblimit: float
    pbcor: bool
    vptable: str
    savemodel: bool
    nrealizations: int
    report: bool
    fullsummary: bool
    outlining: Outlining | None
    """If .mask is to outline the emission found."""


@dataclass(frozen=True)
class Settings:
    request: Request
    solver: SolverSettings
    prior: PriorSettings
    guidance: Guidance
    output: Output
    nthreads: int
    convention: Convention
    dish: DishFiles | None = None
    memory: float | None = None
    """Bytes that each process may take."""

    @property
    def iterates(self) -> bool:
        return self.solver.niter != 0

    @property
    def calibrates(self) -> bool:
        return self.iterates and self.solver.selfcal.mode != "none"

    @property
    def grids(self) -> bool:
        """Whether the data are read. Otherwise the call works on the images that are there."""
        return self.iterates or self.output.calcres or self.output.calcpsf

    @property
    def band_terms(self) -> int:
        """How many Taylor terms of the band are made. The drop-in's split 'mfs' is one term."""
        split = self.convention.dropin and self.request.spectral.for_mfs
        return self.convention.nterms or int(split)


def parse_settings(p: dict[str, Any], convention: Convention | None = None) -> Settings:
    """Check how the parameters fit together. Their types and ranges are already right."""
    for name in ("noisescale", "superresolution", "psfcutoff"):
        if p[name] <= 0:
            raise ParameterError(f"{name}={p[name]} must be above 0.")
    if p["psfcutoff"] >= 1:
        raise ParameterError(f"psfcutoff={p['psfcutoff']} must be less than 1.")
    if p["nrealizations"] == 1:
        raise ParameterError("nrealizations=1 has no scatter. Give 0 for none, or 2 or more.")
    if p["fixalpha"] and p["alpha"] == "":
        raise ParameterError("fixalpha=True needs alpha: a number, an image or 'dirty'.")
    convention, request = convention or named_convention(p), parse_request(p)
    for_mfs = convention.mfs and p["specmode"] == "mvc"
    request = replace(request, spectral=replace(request.spectral, for_mfs=for_mfs))
    stages = request, _solver(p), _prior(p), _guidance(p), _output(p)
    return Settings(*stages, p["nthreads"], convention, _dish(p), _memory(p["memory"]))


def _memory(given: str | float) -> float | None:
    if given == "":
        return None
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(?:([MGT])(I?)B?)?", str(given).strip().upper())
    if not found or not float(found[1]):
        raise ParameterError(f"memory={given!r} must be a size such as '8GB' or '800MB'.")
    return float(found[1]) * (1024.0 if found[3] else 1e3) ** (2 + "MGT".index(found[2] or "G"))


def _dish(p: dict[str, Any]) -> DishFiles | None:
    for name in ("sdgain", "sdfactor"):
        if (name, p[name]) != ("sdfactor", "auto") and (
            isinstance(p[name], str) or not 1e-6 <= p[name] <= 1e6
        ):
            also = ", or 'auto'" * (name == "sdfactor")
            raise ParameterError(f"{name}={p[name]!r} must be a number from 1e-6 to 1e6{also}.")
    if not p["sdimage"]:
        if p["sdpsf"]:
            raise ParameterError("sdpsf is given without sdimage. Name the dish's map too.")
        return None
    psf, factor = Path(p["sdpsf"]) if p["sdpsf"] else None, p["sdfactor"]
    return DishFiles(Path(p["sdimage"]), psf, p["sdgain"], None if factor == "auto" else factor)


def _solver(p: dict[str, Any]) -> SolverSettings:
    level = measure("threshold", str(p["threshold"] or 0).replace("/beam", ""), "Jy")
    if level < 0:
        raise ParameterError(f"threshold={p['threshold']!r} must not be negative.")
    if isinstance(p["signed"], str) and p["signed"] != "auto":
        raise ParameterError(f"signed={p['signed']!r} must be 'auto', True or False.")
    check_names(as_list(p["without"]))
    return SolverSettings(
        niter=None if p["niter"] < 0 else p["niter"],
        nmajor=None if p["nmajor"] < 0 else p["nmajor"],
        threshold=level,
        nsigma=p["nsigma"],
        tolerance=None if p["tolerance"] < 0 else p["tolerance"],
        accelerate=p["accelerate"],
        noisescale=p["noisescale"],
        signed=p["signed"],
        drops_bad_data=p["baddata"] == "drop",
        selfcal=SelfCal(p["selfcal"], interval_of(p["solint"])),
        without=frozenset(as_list(p["without"])),
    )


def _prior(p: dict[str, Any]) -> PriorSettings:
    alpha = _alpha(p["alpha"])
    return PriorSettings(
        deconvolver=p["deconvolver"],
        continuum=p["specmode"] in ("mvc", "mfs"),
        alpha=None if isinstance(alpha, Path) else alpha,
        fix_alpha=p["fixalpha"],
        shelf=Path(p["shelf"]) if p["shelf"] else None,
        facetsize=p["facetsize"] or None,
        device=p["device"],
        seed=p["seed"],
    )


def _alpha(value: float | str) -> float | Literal["dirty"] | Path | None:
    if value == "":
        return None
    if value == "dirty":
        return "dirty"
    with suppress(ValueError):
        if math.isfinite(float(value)):
            return float(value)
    return Path(str(value))


def _guidance(p: dict[str, Any]) -> Guidance:
    alpha = _alpha(p["alpha"])
    return Guidance(
        masks=tuple(as_list(p["mask"])),
        pbmask=p["pbmask"],
        startmodel=tuple(map(Path, as_list(p["startmodel"]))),
        alpha_image=alpha if isinstance(alpha, Path) else None,
    )


def _output(p: dict[str, Any]) -> Output:
    same = ("restart", "calcres", "calcpsf", "psfcutoff", "restoration", "pblimit", "pbcor")
    return Output(
        **{name: p[name] for name in (*same, "vptable", "nrealizations", "report", "fullsummary")},
        imagename=Path(p["imagename"]),
        restoringbeam=_restoring_beam(as_list(p["restoringbeam"])),
        savemodel=p["savemodel"] == "modelcolumn",
        outlining=_outlining(p) if p["usemask"] == "auto-multithresh" else None,
    )


def _outlining(p: dict[str, Any]) -> Outlining:
    rules = {field.name: p[field.name] for field in fields(Outlining)}
    for name, value in rules.items():
        if value < 0:
            raise ParameterError(f"{name}={value} must not be negative.")
    return Outlining(**rules)


def _restoring_beam(parts: list[str]) -> Beam | Literal["common"] | None:
    if not parts:
        return None
    if parts == ["common"]:
        return "common"
    widths = [measure("restoringbeam", x, "rad", "arcsec") for x in parts[:2]]
    angles = [measure("restoringbeam", x, "rad", "deg") for x in parts[2:]]
    if len(parts) > 3 or not widths[0] >= widths[-1] > 0:
        raise ParameterError(
            f"restoringbeam={parts!r} must be 'common', one width, or [major, minor, angle] "
            "with major >= minor > 0."
        )
    return Beam(widths[0], widths[-1], angles[0] if angles else 0.0)
