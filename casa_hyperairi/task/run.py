"""One run of the task, as each rank lives it."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from casa_hyperairi.casa.coordinates import cube_coordinates
from casa_hyperairi.casa.fits import warn_if_uneven
from casa_hyperairi.casa.layout import survey
from casa_hyperairi.casa.log import casa_log, post
from casa_hyperairi.casa.model_column import check_writable
from casa_hyperairi.casa.mosaic_beam import MosaicBeam
from casa_hyperairi.casa.primary_beam import primary_beam
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.priors.build import check_prior
from casa_hyperairi.parallel.layout import share, threads_per_rank
from casa_hyperairi.stopwatch import Stopwatch
from casa_hyperairi.task.compatibility import translate
from casa_hyperairi.task.convention import Convention, named_convention
from casa_hyperairi.task.devices import with_device
from casa_hyperairi.task.dirty import describe_only, image_without_iterating
from casa_hyperairi.task.finishing import finish
from casa_hyperairi.task.habits import as_thyperairi, take_up
from casa_hyperairi.task.job import Job
from casa_hyperairi.task.memory import visibility_allowance
from casa_hyperairi.task.obstacles import check_name_is_free
from casa_hyperairi.task.parameters import PARAMETERS
from casa_hyperairi.task.prediction import Prediction, plan_prediction, save_sky
from casa_hyperairi.task.previous_run import models_to_spare
from casa_hyperairi.task.products import disk_needed, write_products
from casa_hyperairi.task.result import Result
from casa_hyperairi.task.settings import Output, parse_settings
from casa_hyperairi.task.stokes_order import deconvolve_every_stokes
from casa_hyperairi.task.stored_band import reads_terms, stored_result
from casa_hyperairi.task.summary import history_rows, log_summary, summarise_every_stokes
from casa_hyperairi.task.tclean_keys import joined_along_stokes, tclean_keys
from casa_hyperairi.task.workspace import IMAGES, REPORT, Workspace, product_path, unused_name

log = logging.getLogger(__name__)


def run(comm: Communicator, parameters: dict[str, Any]) -> dict[str, Any]:
    """Make the products and return the summary. Collective."""
    summary, keys = _run(comm, parameters, dropin=False)
    return summary | keys


def run_as_tclean(comm: Communicator, parameters: dict[str, Any]) -> dict[str, Any]:
    """Make tclean's products and return its dictionary. Collective."""
    return _run(comm, parameters, dropin=True)[1]


def _run(
    comm: Communicator, parameters: dict[str, Any], dropin: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    started, leads = time.perf_counter(), comm.rank == 0
    with casa_log(leads) as warnings, _announced(parameters, leads), ExitStack() as stack:
        convention = named_convention(parameters, dropin)
        job = _plan(
            comm, translate(as_thyperairi(convention) if dropin else parameters), convention
        )
        if leads:
            check_name_is_free(job)
            stack.enter_context(job.workspace.claim())
            job.workspace.check_space(disk_needed(job))
        comm.gather("The workspace is ready.")
        job = take_up(job) if dropin else job
        jobs = job.by_stokes()
        for part in jobs:
            part.foresee_beam()
        prediction = None if dropin and job.settings.grids else plan_prediction(job)
        results = [finish(*pair) for pair in zip(jobs, _results(job, prediction), strict=True)]
        summary, result = summarise_every_stokes(jobs, results), results[0]
        summary["warnings"] = warnings
        keys = joined_along_stokes(list(map(tclean_keys, jobs, results)))
        log_summary(summary)
        summary["seconds"] = _seconds(job, started)
        if reads_terms(job) or not _only_predicts(job, prediction):
            _publish(jobs, results, summary)
        summary["products"] = {s: str(job.product(s)) for s in IMAGES if job.product(s).exists()}
        if leads:
            _after_publishing(job, result, summary, prediction)
        summary["seconds"] = _seconds(job, started)
        log.info("Seconds: %s.", ", ".join(f"{k} {s:.1f}" for k, s in summary["seconds"].items()))
    history = {"history": history_rows(result)} if job.settings.output.fullsummary else {}
    return summary | history, keys


def _plan(comm: Communicator, parameters: dict[str, Any], convention: Convention) -> Job:
    """Make every check that needs no visibility, and share out the work."""
    settings, stopwatch = parse_settings(parameters, convention), Stopwatch()
    if settings.iterates:
        check_prior(settings.prior)
    with stopwatch("planning"):
        layout = survey(settings.request)
        warn_if_uneven(layout.axis)
        if settings.output.savemodel:
            check_writable(layout)
        channels = [int(layout.rising[i]) for i in share(len(layout.rising), comm)]
        nthreads = threads_per_rank(comm, settings.nthreads, busy=bool(channels))
        allowance = visibility_allowance(settings, layout, channels, nthreads, comm)
        settings = with_device(settings, comm, busy=bool(channels))
        workspace = Workspace(_free_name(comm, settings.output), overwrites=convention.dropin)
        return Job(
            parameters,
            settings,
            layout,
            cube_coordinates(layout),
            MosaicBeam(layout, product_path(workspace.imagename, "model"))
            if layout.mosaic
            else primary_beam(layout, settings.output.vptable),
            comm,
            channels,
            nthreads,
            allowance,
            workspace,
            stopwatch,
        )


def _free_name(comm: Communicator, output: Output) -> Path:
    if output.restart:
        return output.imagename
    name = Path(comm.gather(str(unused_name(output.imagename)))[0])
    if name != output.imagename:
        log.info("restart=False and %s has products: writing to %s.", output.imagename, name)
    return name


def _only_predicts(job: Job, prediction: Prediction | None) -> bool:
    convention = job.settings.convention
    return bool(prediction and (prediction.alone or (convention.dropin and convention.nterms)))


def _results(job: Job, prediction: Prediction | None) -> list[Result]:
    """Return one for each plane of the Stokes axis."""
    if reads_terms(job):
        return [stored_result(part) for part in job.by_stokes()]
    if _only_predicts(job, prediction):
        return [describe_only(j, plan.sky) for j in job.by_stokes() if (plan := plan_prediction(j))]
    if job.settings.iterates:
        return deconvolve_every_stokes(job)
    return [image_without_iterating(part) for part in job.by_stokes()]


def _publish(jobs: list[Job], results: list[Result], summary: dict[str, Any]) -> None:
    job = jobs[0]
    with job.stopwatch("writing"):
        if job.comm.rank == 0:
            job.workspace.check_space(disk_needed(job))
        kept = write_products(jobs, results, summary)
        if job.comm.rank == 0:
            job.workspace.publish(kept, models_to_spare(job, results[0]))


def _after_publishing(
    job: Job, result: Result, summary: dict[str, Any], prediction: Prediction | None
) -> None:
    if job.settings.output.savemodel:
        with job.stopwatch("savemodel"):
            save_sky(job, prediction)
    if job.settings.output.report and prediction and prediction.alone:
        log.info("A call that only predicts writes no report.")
    elif job.settings.output.report:
        from casa_hyperairi.report.report import write_report

        with job.stopwatch("report"):
            defaults = {name: entry.default for name, entry in PARAMETERS.items()}
            whole = summary | {"history": history_rows(result)}
            page = write_report(whole, result.diagnosis, defaults)
        summary["products"][REPORT] = str(page)
        log.info("The report is %s.", page)


def _seconds(job: Job, started: float) -> dict[str, float]:
    return job.stopwatch.seconds | {"total": time.perf_counter() - started}


@contextmanager
def _announced(parameters: dict[str, Any], leads: bool) -> Iterator[None]:
    """Frame the run in the log as CASA's tasks do."""
    log.info("##### Begin Task: thyperairi         #####")
    log.info("thyperairi( %s )", ", ".join(f"{k}={v!r}" for k, v in parameters.items()))
    try:
        yield
    except Exception as error:
        if leads:
            post(f"Task thyperairi raised {type(error).__name__}: {error}", "ERROR")
        raise
    finally:
        log.info("##### End Task: thyperairi           #####")
