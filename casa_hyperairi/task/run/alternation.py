"""Several fields, each solved in turn against the data less the models of the others."""

import json
import logging
import shutil
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.casa.geometry.footprints import may_overlap
from casa_hyperairi.casa.images.files import Header, ImageWriter
from casa_hyperairi.casa.models.carried_components import carry
from casa_hyperairi.casa.models.layers import Layer, subtracting
from casa_hyperairi.casa.models.stored_sky import open_sky
from casa_hyperairi.parallel.funnel import funnel
from casa_hyperairi.task.results.band_images import BandSums
from casa_hyperairi.task.results.components import components_of, every_channel
from casa_hyperairi.task.results.result import Result
from casa_hyperairi.task.run.fields import blamed_on, held_warnings, say
from casa_hyperairi.task.run.job import Job
from casa_hyperairi.task.run.selfcal import corrected_by

log = logging.getLogger(__name__)

MOST_SOLVES = 3
"""Of any one field."""

Solver = Callable[[Job], list[Result]]
"""Gives a field's result for each Stokes parameter."""


@dataclass(eq=False)
class _Field:
    job: Job
    results: list[Result] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    solves: int = 0
    model: Path | None = None
    """Where every rank can read the latest model, unless that is empty."""
    layers: list[Layer] = field(default_factory=list)
    seen: list[Path] | None = None
    """The others' models that its residual is free of. None if it does not match its own."""


def alternate(jobs: Sequence[Job], solve: Solver) -> list[tuple[Job, list[Result]]]:
    """Return each field's job, which now knows of the skies beside it, and results. Collective."""
    if len(jobs) == 1:
        return [(jobs[0], solve(jobs[0]))]
    fields = [_Field(job) for job in jobs]
    # The outliers are small and hold what disturbs the main field, so they go first.
    turns = [(mine, [f for f in fields if f is not mine]) for mine in (*fields[1:], fields[0])]
    busy = True
    while busy:
        busy = sum(_take_turn(mine, others, solve) for mine, others in turns) > 0
    for mine in fields:
        say(mine.warnings, mine.job.outlier_name)
    return [(replace(mine.job, beside=_beside(mine, fields)), mine.results) for mine in fields]


def _take_turn(mine: _Field, others: list[_Field], solve: Solver) -> bool:
    """Bring a field's residual up to date, and tell whether it had to be solved anew."""
    models, job = [other.model for other in others if other.model], mine.job
    # The main field solves the gains, and the outliers read their data corrected by them.
    found = (f.results[0].gains for f in (mine, *others) if f.results and not f.job.outlier_name)
    gains = next(found, None)
    job = corrected_by(job, gains) if job.outlier_name else job
    if mine.seen == models:
        return False
    layers = [layer for other in others for layer in other.layers]
    if layers:
        known = partial(subtracting, layers, job.workspace.scratch, job.nthreads)
        job = replace(job, layout=replace(job.layout, subtracted=known))
    mine.seen = models
    if mine.solves and not _needs_solving(mine, corrected_by(job, gains)):
        return False
    mine.solves += 1
    log.info("Field %s, turn %d.", job.workspace.imagename, mine.solves)
    with held_warnings() as mine.warnings, blamed_on(job.outlier_name):
        mine.results = solve(job)
    if _give_up_what_is_not_owned(mine):
        mine.seen = None
    _share_model(mine)
    return True


def _needs_solving(mine: _Field, job: Job) -> bool:
    """Renew the residual, and tell whether it has changed by more than the model can bear."""
    if not (job.settings.iterates or job.settings.output.calcres):
        return False
    with held_warnings():
        renewed = [_renewed(*pair) for pair in zip(job.by_stokes(), mine.results, strict=True)]
    mine.results = [result for result, _ in renewed]
    change = max(job.comm.gather(max(change for _, change in renewed)))
    return job.settings.iterates and change > 1 and mine.solves < MOST_SOLVES


def _renewed(job: Job, result: Result) -> tuple[Result, float]:
    """Return a result with the residual of these data, and the peak change over its rms."""
    only_imaging = replace(job.settings, solver=replace(job.settings.solver, niter=0))
    changes, largest = [], 0.0
    job = job.reaching_all(channel.sky for channel in result.channels).reaching(result.reach)
    with replace(job, settings=only_imaging).read() as reading:
        for stored, channel in zip(result.channels, reading.channels, strict=True):
            sky, old = stored.sky, stored.residual
            if result.flags and not channel.blank:
                kept = channel.only(partial(result.flags.keeps, channel.index), job.nthreads)
                channel = channel if kept.blank else kept
            stored.residual = channel.residual(sky.pixels, job.nthreads, sky.points)
            changes.append(stored.residual - (0 if old is None else old))
            if not channel.blank:
                rms = max(channel.rms, float(stored.residual.std()))
                largest = max(largest, float(np.abs(changes[-1]).max()) / rms)
    if result.band_residual is not None:
        mean = BandSums(job, [channel.sumwt for channel in result.channels]).moments(changes, 1)
        result = replace(result, band_residual=result.band_residual + mean[0])
    return result, largest


def _give_up_what_is_not_owned(mine: _Field) -> bool:
    """Drop what lies on another field, such as components that stood in for its sources."""
    owned, changed = partial(mine.job.neighbours.owned, mine.job.layout), False
    for place, result in enumerate(mine.results):
        for channel in result.channels:
            sky = channel.sky
            kept = owned(sky)
            if len(kept.points) < len(sky.points) or not np.array_equal(kept.pixels, sky.pixels):
                channel.sky, changed = kept, True
        if result.intensity is not None:
            mine.results[place] = replace(result, intensity=owned(result.intensity))
    return any(mine.job.comm.gather(changed))


def _share_model(mine: _Field) -> None:
    """Put a field's model where the other fields, on any rank, can predict it."""
    job, earlier = mine.job, mine.model
    path, parts = job.workspace.scratch / f"model-{mine.solves}", job.by_stokes()
    mine.model, mine.layers = None, []
    if any(job.comm.gather(any(c.sky.any() for r in mine.results for c in r.channels))):
        for part, result in zip(parts, mine.results, strict=True):
            _write_model(part, result, path)
        job.comm.gather("The model is written.")
        with held_warnings():
            skies = [open_sky([path], "outlierfile", part.layout) for part in parts]
            mine.model, mine.layers = path, [layer for sky in skies for layer in sky.layers()]
    if earlier and job.comm.rank == 0:
        shutil.rmtree(earlier)


def _write_model(job: Job, result: Result, path: Path) -> None:
    channels = result.channels
    components = every_channel(job, components_of(job.comm, channels))
    flagged = job.comm.gather([channel.index for channel in channels if channel.sumwt == 0])
    blank = {index for theirs in flagged for index in theirs}
    summary = {"parameters": job.parameters, "widths": job.layout.axis.widths.tolist()}
    header = Header(
        job.layout.cube_shape,
        job.coordinates,
        summary=json.dumps(summary),
        stokes=job.layout.stokes_index,
    )

    def plane(place: int) -> Image:
        return np.ascontiguousarray(channels[place].model)

    if job.comm.rank:
        funnel(job.comm, job.channels, plane, lambda *_: None)
        return
    with closing(ImageWriter(path, header)) as writer:

        def put(index: int, pixels: Image) -> None:
            writer.put(index, pixels, np.full(pixels.shape, index not in blank))

        funnel(job.comm, job.channels, plane, put)
        writer.finish()
    carry(path, job.layout.stokes, components)


def _beside(mine: _Field, fields: list[_Field]) -> tuple[Path, ...]:
    near = (f for f in fields if f is not mine and may_overlap(mine.job.layout, f.job.layout))
    return tuple(other.model for other in near if other.model)
