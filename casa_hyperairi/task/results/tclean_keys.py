"""The keys of the dictionary that tclean returns, with this run's values.

There are no minor cycles here, so each list of `summaryminor` has one entry, for the whole call.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.image.outline import sidelobe_level
from casa_hyperairi.task.call.settings import Settings
from casa_hyperairi.task.results.as_written import SeenPlane, seen_band, seen_channel, shown_pixels
from casa_hyperairi.task.results.band_images import band_images
from casa_hyperairi.task.results.result import BandImages, ChannelResult, Result
from casa_hyperairi.task.run.job import Job

_STILL = (4, "no change in peak residual across two major cycles", 5)
"""For a model at rest, even 'unfitted': pipelines take codes 1, 5 and 6 for a failure."""
_STOPS = {
    "dirty": (3, "Zero iterations performed", 3),
    "niter": (1, "iteration limit", 1),
    "threshold": (2, "threshold", 2),
    "zero mask": (7, "zero mask", 0),
    "nsigma": (8, "any combination of n-sigma and other valid exit criterion", 6),
    "nmajor": (9, "reached nmajor", 5),
}
"""tclean's stopcode, its stopDescription, and the stopCode of a minor cycle."""
_ECHOED = ("cyclefactor", "cycleniter", "maxpsffraction", "minpsffraction", "niter", "nsigma")
_BRIEF = ("iterDone", "peakRes", "modelFlux", "cycleThresh")


def tclean_keys(job: Job, result: Result) -> dict[str, Any]:
    """Return them, with `summaryminor` as lists [field][channel][stokes]. Collective."""
    named = job.settings.convention.named
    code, description, minor_code = _STOPS.get(_reason(job.comm, job.settings, result), _STILL)
    ends = _by_channel(job, result.channels, result.band)
    starts = ends
    if result.start is not None:
        band = result.band and band_images(job, result.start, len(result.band.model))
        pairs = zip(result.start, result.channels, strict=True)
        starts = _by_channel(job, [replace(first, mask=last.mask) for first, last in pairs], band)
    minor = [_minor(job, result, *pair, minor_code) for pair in zip(starts, ends, strict=True)]
    return {name: named[name] for name in _ECHOED} | {
        "cleanstate": "running",
        "cycleiterdone": 0,
        "cyclethreshold": job.settings.solver.threshold,
        "interactiveiterdone": result.iterations,
        "interactivemode": False,
        "interactiveniter": 0,
        "interactivethreshold": 0.0,
        "iterdone": result.iterations,
        "loopgain": named["gain"],
        "maxpsfsidelobe": max(figures["sidelobe"] for figures in ends),
        "nmajordone": 1 + result.major_cycles,
        "stopcode": code,
        "stopDescription": description,
        "summarymajor": _major_cycles(result),
        "summaryminor": [[[entry] for entry in minor]],
        "threshold": job.settings.solver.threshold,
    }


def joined_along_stokes(keys: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the keys of the first Stokes parameter, with all of them in `summaryminor`."""
    channels = zip(*(part["summaryminor"][0] for part in keys), strict=True)
    return keys[0] | {"summaryminor": [[[entry for (entry,) in row] for row in channels]]}


def numbered(entries: Any) -> Any:
    """Turn the lists of `summaryminor` into tclean's dictionaries, which JSON cannot carry."""
    return dict(enumerate(map(numbered, entries))) if isinstance(entries, list) else entries


def _reason(comm: Communicator, settings: Settings, result: Result) -> str:
    if not settings.convention.cleans:
        return "dirty"
    if settings.convention.named["nmajor"] == 0 and not settings.iterates:
        return "nmajor"
    masks = [channel.mask is None or bool(channel.mask.any()) for channel in result.channels]
    return result.stop_reason if any(comm.gather(any(masks))) else "zero mask"


def _major_cycles(result: Result) -> list[int]:
    """Return the iterations done before each major cycle, of which the dirty image is the first."""
    return [
        max((row.iteration for row in result.history if row.major_cycles < cycle), default=0)
        for cycle in range(1 + result.major_cycles)
    ]


def _by_channel(
    job: Job, channels: list[ChannelResult], band: BandImages | None
) -> list[dict[str, Any]]:
    if band is not None:
        return [
            _figures(
                job.layout, job.settings, seen_band(job.comm, job.settings.guidance, channels, band)
            )
        ]
    planes = (seen_channel(job.layout, job.primary_beam, channel) for channel in channels)
    everyone = job.comm.gather(
        [[plane.index, _figures(job.layout, job.settings, plane)] for plane in planes]
    )
    return [figures for _, figures in sorted(pair for theirs in everyone for pair in theirs)]


def _figures(layout: Layout, settings: Settings, plane: SeenPlane) -> dict[str, Any]:
    cleans, shown = settings.convention.cleans, shown_pixels(layout, settings.output, plane.gain)
    mask = np.ones_like(shown) if plane.mask is None else plane.mask
    figures = {"modelFlux": float(plane.model.sum(dtype=float)), "masksum": float(mask.sum())}
    if plane.residual is not None:
        # For niter=0 tclean gives the highest value, and otherwise the greatest in size.
        residual = np.abs(plane.residual) if cleans else plane.residual
        figures["peakRes"] = float(residual.max(where=shown & mask, initial=0))
        figures["peakResNM"] = float(residual.max(where=shown, initial=0))
    if cleans and plane.psf is not None and plane.beam:
        return figures | {"sidelobe": sidelobe_level(plane.psf, plane.beam, layout.grid)}
    return figures | {"sidelobe": 0.0}


def _minor(
    job: Job, result: Result, start: dict[str, Any], end: dict[str, Any], code: int
) -> dict[str, list[float]]:
    """Return one plane's entry. Without a residual, the lists of its peaks are empty."""
    entry = {name: end.get(name) for name in ("peakRes", "peakResNM", "modelFlux", "masksum")}
    entry |= {
        "startPeakRes": start.get("peakRes"),
        "startPeakResNM": start.get("peakResNM"),
        "startModelFlux": start["modelFlux"],
        "iterDone": result.iterations,
        "cycleThresh": job.settings.solver.threshold,
        "stopCode": code if end["masksum"] else 0,
    }
    entry |= dict.fromkeys(("startIterDone", "cycleStartIters", "mpiServer"), 0)
    names = entry if job.settings.output.fullsummary else _BRIEF
    return {name: [] if (value := entry[name]) is None else [float(value)] for name in names}
