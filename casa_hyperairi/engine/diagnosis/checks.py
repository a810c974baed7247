"""The checks that follow every reconstruction, and their warnings in plain words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.data.sample import Sample
from casa_hyperairi.engine.diagnosis.amplitudes import (
    BRIGHT,
    Amplitudes,
    amplitudes,
    unmeasured_flux,
)
from casa_hyperairi.engine.diagnosis.corrections import correction_warning
from casa_hyperairi.engine.diagnosis.dish import lost_start_warning, with_dish
from casa_hyperairi.engine.diagnosis.dropped import Names, bad_data_report, bad_data_warning
from casa_hyperairi.engine.diagnosis.residual import residual_warning
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.sky import Sky, SkyCube
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.interferometer import Interferometer
from casa_hyperairi.engine.terms.outliers import find_outlier
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.units import angle_text, flux_text

_SAMPLE_SIZE = 50_000
"""Visibilities, which show a source outside the image at little cost."""
_UNMEASURED_SHARE = 0.3
"""Of the model's flux. A smaller extrapolation is within what calibration errs by."""
_DETECTED = 3
"""In units of the image's rms."""
_LOST_SHARE = 1e-3
"""Of a plane's visibilities. Fewer do not change the beam."""
_FEWEST_BEAM_PIXELS = 1.5
"""The networks were trained on no narrower beam."""


@dataclass(frozen=True)
class Diagnosis:
    """What the checks found, the same on every rank."""

    warnings: tuple[str, ...]
    channel: int
    """The output channel whose visibilities were examined: that with the most signal."""
    amplitudes: Amplitudes
    flagdata: list[dict[str, Any]]
    """The arguments of the calls that would flag the bad data."""


def diagnose(
    band: Band,
    solution: Solution,
    names: Names | None = None,
    settings: SolverSettings | None = None,
    start: SkyCube | None = None,
) -> Diagnosis:
    """Check a solution against its data, and any model that it started from. Collective."""
    cells = band.gather(side for term in band.terms for side in term.grid.cell)
    channels, grid = band.terms, Grid(band.shape, (cells[0], cells[1]))
    points = abs(solution.components.flux).sum(axis=1)
    fluxes = band.gather(np.add([abs(x).sum(dtype=np.float64) for x in solution.model], points))
    examined = int(np.argmax(fluxes / band.rms))
    found = None
    if band.mine.start <= examined < band.mine.stop:
        place = examined - band.mine.start
        sky = Sky(solution.model[place], solution.components.plane(place))
        level = solution.validation.level[examined] if solution.validation else 1.0
        found = _examine(
            band.planes[place], sky, start.plane(place) if start else None, level, band.nthreads
        )
    warnings, channel, curves = next(part for part in band.comm.gather(found) if part)
    settings = settings or SolverSettings()
    bad = bad_data_report(band, solution, names or Names(), settings.drops_bad_data)
    warnings = [bad_data_warning(bad), residual_warning(band, solution, bad.share), *warnings]
    warnings.append(correction_warning(solution.correction, settings.selfcal.mode != "none"))
    warnings.append(_cell_warning(band, channels, grid))
    warnings.append(_emptiness_warning(band, solution))
    return Diagnosis(tuple(filter(None, warnings)), channel, Amplitudes(**curves), bad.calls)


def _examine(
    plane: Plane, sky: Sky, start: Sky | None, level: float, nthreads: int
) -> tuple[list[str], int, dict[str, list[float]]]:
    term = plane.term
    assert term is not None
    sample = term.sample(sky.pixels, _SAMPLE_SIZE, sky.points)
    whole, curves = replace(sky, signed=False).whole(), amplitudes(sample)
    warnings = [_outlier_warning(sample, term.grid, level * term.rms, nthreads)]
    if plane.dish:
        return warnings, int(term.index), vars(with_dish(curves, plane.dish, term, sample))
    warnings.append(lost_start_warning(start.whole(), whole, term, sample) if start else "")
    unmeasured = _flux_warning(sample, whole if whole.sum() > 0 else -whole, term.grid, term.rms)
    return [unmeasured, *warnings], int(term.index), vars(curves)


def _emptiness_warning(band: Band, solution: Solution) -> str:
    pairs = zip(band.planes, solution.residual, strict=True)
    explained = band.gather(np.abs(plane.dirty - left).max() for plane, left in pairs) / band.rms
    if np.linalg.norm(explained) > _DETECTED or solution.stop_reason in ("niter", "nmajor"):
        return ""
    if solution.stop_reason == "threshold":
        return "Nothing was detected above threshold: the model is empty, or next to it."
    noise = np.median(Misfit.of(band, solution.constraint, solution.residual).robust_rms)
    return (
        "Nothing was detected: the model is empty, or no brighter than the noise of "
        f"{flux_text(float(noise))}/beam in a plane. If a source is expected, check "
        "field, phasecenter, datacolumn and mask."
    )


def _flux_warning(sample: Sample, model: Image, grid: Grid, rms: float) -> str:
    total, unmeasured = float(model.sum(dtype=np.float64)), unmeasured_flux(sample, model, grid)
    if unmeasured <= max(_UNMEASURED_SHARE * total, BRIGHT * rms):
        return ""
    return (
        f"The model holds flux that no baseline measures: about {flux_text(unmeasured)} of its "
        f"{flux_text(total)} is smoother than the shortest baseline can see, and so comes from the "
        f"prior. No baseline shows more than {flux_text(float(abs(sample.model).max()))}. Do not "
        "quote the total flux, or the spectral index of large structures, without shorter "
        "baselines or a single dish's map as sdimage."
    )


def _outlier_warning(sample: Sample, grid: Grid, rms: float, nthreads: int) -> str:
    outlier = find_outlier(sample, grid, nthreads)
    if outlier is None or abs(outlier.flux) < BRIGHT * rms:
        return ""
    # A plane cannot fit the spectrum within its own band, and what that leaves on a few short
    # baselines looks like a distant source. It does next to nothing to the image.
    if abs(outlier.flux) * outlier.share < _DETECTED * rms:
        return ""
    offsets = (outlier.east, outlier.north)
    imsize = max(2.4 * abs(offset) / cell for offset, cell in zip(offsets, grid.cell, strict=True))
    return (
        f"A bright source lies outside the field: about {flux_text(outlier.flux)}, "
        f"{angle_text(abs(outlier.east))} {'east' if outlier.east > 0 else 'west'} and "
        f"{angle_text(abs(outlier.north))} {'north' if outlier.north > 0 else 'south'} of the "
        "centre. Its sidelobes cross the image and can become false emission. Subtract it, or "
        f"raise imsize to {math.ceil(imsize / 16) * 16}."
    )


def _cell_warning(band: Band, channels: Sequence[Interferometer], grid: Grid) -> str:
    lost = band.gather(channel.outside for channel in channels).max()
    if lost > _LOST_SHARE:
        finding = f"up to {lost:.1%} of a plane's visibilities measure detail finer than two pixels"
    elif band.beam_pixels.min() < _FEWEST_BEAM_PIXELS:
        finding = f"the beam is only {band.beam_pixels.min():.1f} pixels across"
    else:
        return ""
    return (
        f"The cell is too coarse: with {angle_text(max(grid.cell))}, {finding}. Make cell smaller, "
        "or leave it empty to have it chosen."
    )
