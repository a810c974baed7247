"""The dictionary that the task returns."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.engine.diagnosis.corrections import gains_summary
from casa_hyperairi.engine.diagnosis.depth import depth_summary
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.figures import ARCSEC, plane_figures
from casa_hyperairi.task.results.result import ChannelResult, Result
from casa_hyperairi.task.run.job import Job
from casa_hyperairi.version import __version__

log = logging.getLogger(__name__)
_OF_ONE_STOKES = (
    *("iterations", "major_cycles", "stop_reason", "flux", "noise", "rms"),
    *("residual_rms", "residual_peak", "sumwt", "beams", "depth", "safeguards", "sharpness"),
)


def summarise(job: Job, result: Result) -> dict[str, Any]:
    """Return the figures of a run, with a list entry for each channel. Collective."""
    everyone = job.comm.gather([[c.index, _figures(job.layout, c)] for c in result.channels])
    rows = [row for _, row in sorted(pair for theirs in everyone for pair in theirs)]
    cell = [f"{side / ARCSEC:.12g}arcsec" for side in job.layout.grid.cell]
    imagename = str(job.workspace.imagename)
    return {
        "version": __version__,
        "imagename": imagename,
        "deconvolver": job.settings.prior.deconvolver,
        "iterations": result.iterations,
        "major_cycles": result.major_cycles,
        "stop_reason": result.stop_reason,
        "depth": depth_summary(result.validation),
        "safeguards": list(result.safeguards),
        "selfcal": gains_summary(result.correction),
        "dish": result.dish_scale and asdict(result.dish_scale),
        "sharpness": result.sharpness,
        "flagdata": result.diagnosis.flagdata if result.diagnosis else [],
        "reffreq": float(job.layout.axis.reffreq),
        "frequencies": job.layout.axis.frequencies.tolist(),
        "widths": job.layout.axis.widths.tolist(),
        **{key: [row[key] for row in rows] for key in rows[0]},
        "parameters": job.parameters | {"imagename": imagename, "cell": cell},
    }


def summarise_every_stokes(jobs: Sequence[Job], results: Sequence[Result]) -> dict[str, Any]:
    """Return the first Stokes parameter's summary. With several, `by_stokes` has each one's."""
    summaries = list(map(summarise, jobs, results))
    if len(jobs) == 1:
        return summaries[0]
    own = ({key: summary[key] for key in _OF_ONE_STOKES} for summary in summaries)
    return summaries[0] | {"by_stokes": dict(zip(jobs[0].layout.stokes_axis, own, strict=True))}


def for_stokes(summary: dict[str, Any], name: str) -> dict[str, Any]:
    """Return the summary with one Stokes parameter's figures at its top."""
    return summary | dict(summary.get("by_stokes", {}).get(name, {}))


def history_rows(result: Result) -> list[dict[str, float]]:
    """Return the state after each iteration."""
    return [
        {name: np.asarray(value).item() for name, value in asdict(progress).items()}
        for progress in result.history
    ]


def fitted_beams(summary: dict[str, Any]) -> list[Beam | None]:
    """Return the beam of each channel, or None for a channel without one."""
    return [
        None if math.isnan(major) else Beam(major * ARCSEC, minor * ARCSEC, math.radians(angle))
        for major, minor, angle in summary["beams"]
    ]


def log_summary(summary: dict[str, Any]) -> None:
    for name in summary.get("by_stokes", [""]):
        if name:
            log.info("Stokes %s:", name)
        _log_figures(for_stokes(summary, name))


def _log_figures(summary: dict[str, Any]) -> None:
    log.info(
        "Stopped after %d iterations and %d major cycles: %s.",
        *(summary[key] for key in ("iterations", "major_cycles", "stop_reason")),
    )
    if summary["depth"]:
        log.info("%s", summary["depth"]["reason"])
    columns = ("frequencies", "sumwt", "flux", "residual_rms", "rms", "beams")
    for index, row in enumerate(zip(*(summary[key] for key in columns), strict=True)):
        frequency, sumwt, flux, residual, rms, (major, minor, angle) = row
        figures = (
            f"model {flux:.5g} Jy, residual rms {residual:.3g} Jy/beam (noise {rms:.3g}), "
            f"beam {major:.4g} x {minor:.4g} arcsec at {angle:.1f} deg"
        )
        text = figures if sumwt else "no unflagged data; masked"
        log.info("Channel %d, %.6f GHz: %s", index, frequency / 1e9, text)


def _figures(layout: Layout, channel: ChannelResult) -> dict[str, Any]:
    residual = channel.residual
    if layout.mosaic and residual is not None and residual.any():
        residual = residual[residual != 0]  # Below pblimit it is 0.
    numbers = channel.sumwt, channel.noise, channel.rms
    return plane_figures(channel.model, residual, channel.beam, *numbers)
