"""One run of the task, as each rank lives it."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from casa_hyperairi.casa.log import casa_log, post
from casa_hyperairi.engine.communicator import Communicator, Team
from casa_hyperairi.meter import bars
from casa_hyperairi.stopwatch import Stopwatch
from casa_hyperairi.task.call.dropin_call import take_up
from casa_hyperairi.task.call.parameters import PARAMETERS
from casa_hyperairi.task.call.settings import Settings
from casa_hyperairi.task.earlier.previous_run import models_to_spare
from casa_hyperairi.task.earlier.stored_band import reads_terms, stored_result
from casa_hyperairi.task.earlier.stored_models import stored_sky
from casa_hyperairi.task.products.obstacles import check_name_is_free
from casa_hyperairi.task.products.workspace import IMAGES, REPORT, Workspace
from casa_hyperairi.task.products.writing import disk_needed, write_products
from casa_hyperairi.task.results.result import Result
from casa_hyperairi.task.results.summary import history_rows, log_summary, summarise_every_stokes
from casa_hyperairi.task.results.tclean_keys import joined_along_stokes, tclean_keys
from casa_hyperairi.task.run.alternation import alternate
from casa_hyperairi.task.run.dirty import describe_only, image_without_iterating
from casa_hyperairi.task.run.fields import OUTLIERS, plan_fields, speaking_of
from casa_hyperairi.task.run.finishing import finish
from casa_hyperairi.task.run.job import Job
from casa_hyperairi.task.run.planning import plan
from casa_hyperairi.task.run.prediction import Prediction, plan_predictions, save_sky
from casa_hyperairi.task.run.selfcal import applycal_arguments, has_tables, write_tables
from casa_hyperairi.task.run.stokes_order import deconvolve_every_stokes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Outcome:
    """What was found for one field."""

    job: Job
    parts: list[Job]
    results: list[Result]
    """One for each plane of the Stokes axis, as are `parts`."""
    summary: dict[str, Any]
    keys: dict[str, Any]
    """tclean's."""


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
    started, leads, parameters = time.perf_counter(), comm.rank == 0, dict(parameters)
    outliers = parameters.pop(OUTLIERS, [])
    with casa_log(leads) as warnings, _announced(parameters, leads), ExitStack() as stack:
        stack.enter_context(bars(leads))
        stack.enter_context(threadpool_limits(1, "blas"))  # It rounds differently on more.
        fields = plan_fields(parameters, outliers, partial(plan, comm, dropin=dropin))
        for job in fields if leads else ():
            check_name_is_free(job.workspace, job.settings)
            stack.enter_context(job.workspace.claim())
            job.workspace.check_space(disk_needed(job.layout, job.settings))
        comm.gather("The workspace is ready.")
        fields = take_up(fields) if dropin else fields
        outcomes, predictions = _image(fields, warnings)
        for outcome in outcomes:
            outcome.summary["seconds"] = _seconds(outcome.job.stopwatch, started)
        if not _only_predicts(fields[0].workspace, fields[0].settings, predictions[0]):
            _publish(outcomes)
        for job, summary in ((outcome.job, outcome.summary) for outcome in outcomes):
            summary["products"] = {
                s: str(job.product(s)) for s in IMAGES if job.product(s).exists()
            }
        if leads:
            _after_publishing(outcomes, predictions)
        seconds = outcomes[0].summary["seconds"] = _seconds(fields[0].stopwatch, started)
        log.info("Seconds: %s.", ", ".join(f"{k} {s:.1f}" for k, s in seconds.items()))
    return _returned(outcomes)


def _image(
    fields: list[Job], warnings: list[str]
) -> tuple[list[_Outcome], list[Prediction | None]]:
    """Return what is found for each field, and the stored sky that is to be saved for it."""
    main, parts = fields[0], fields[0].by_stokes()
    for part in parts:
        part.foresee_beam()
    saves_its_own = main.settings.convention.dropin and main.settings.grids
    predictions = [None] * len(fields) if saves_its_own else plan_predictions(fields)
    if _only_predicts(main.workspace, main.settings, predictions[0]):
        solved = [(job, _described(job)) for job in fields]
    else:
        solved = alternate(fields, _results)
    return [_outcome(*pair, warnings) for pair in solved], list(predictions)


def _only_predicts(workspace: Workspace, settings: Settings, prediction: Prediction | None) -> bool:
    convention = settings.convention
    no_terms_to_restore = (
        convention.dropin and convention.nterms and not reads_terms(workspace, settings)
    )
    return bool(prediction and (prediction.alone or no_terms_to_restore))


def _described(job: Job) -> list[Result]:
    if reads_terms(job.workspace, job.settings):
        return _results(job)
    return [describe_only(part, sky) for part in job.by_stokes() if (sky := stored_sky(part))]


def _results(job: Job) -> list[Result]:
    """Return one for each plane of the Stokes axis."""
    if reads_terms(job.workspace, job.settings):
        return [stored_result(part) for part in job.by_stokes()]
    if job.settings.iterates:
        return _deconvolved(job)
    return [image_without_iterating(part) for part in job.by_stokes()]


def _deconvolved(job: Job) -> list[Result]:
    if not job.teamwork:
        return deconvolve_every_stokes(job)
    results = deconvolve_every_stokes(replace(job, comm=Team(job.comm), channels=[0]))
    return results if job.channels else [result.without_channels() for result in results]


def _outcome(job: Job, results: list[Result], warnings: list[str]) -> _Outcome:
    parts = job.by_stokes()
    results = [finish(*pair) for pair in zip(parts, results, strict=True)]
    summary = summarise_every_stokes(parts, results) | {"warnings": warnings}
    if has_tables(job.neighbours, job.settings):
        summary["applycal"] = applycal_arguments(job.layout, job.workspace)
    if outlier := job.outlier_name:
        log.info("Outlier field %s:", outlier)
    log_summary(summary)
    keys = joined_along_stokes(list(map(tclean_keys, parts, results)))
    return _Outcome(job, parts, results, summary, keys)


def _publish(outcomes: list[_Outcome]) -> None:
    """Write the products of every field before any takes the place of an earlier one."""
    kept = []
    for outcome in outcomes:
        with (job := outcome.job).stopwatch("writing"), speaking_of(job.outlier_name):
            if job.comm.rank == 0:
                job.workspace.check_space(disk_needed(job.layout, job.settings))
            kept.append(write_products(outcome.parts, outcome.results, outcome.summary))
            if job.comm.rank == 0 and has_tables(job.neighbours, job.settings):
                write_tables(job, outcome.results[0].gains)
    for outcome, suffixes in zip(outcomes, kept, strict=True):
        if (job := outcome.job).comm.rank == 0:
            with job.stopwatch("writing"):
                job.workspace.publish(suffixes, models_to_spare(job, outcome.results[0]))


def _after_publishing(outcomes: list[_Outcome], predictions: list[Prediction | None]) -> None:
    main = outcomes[0].job
    if main.settings.output.savemodel:
        with main.stopwatch("savemodel"):
            save_sky([outcome.job for outcome in outcomes], predictions)
    if main.settings.output.report and predictions[0] and predictions[0].alone:
        log.info("A call that only predicts writes no report.")
    elif main.settings.output.report:
        for outcome in outcomes:
            _report(outcome.job.stopwatch, outcome.results[0], outcome.summary)


def _report(stopwatch: Stopwatch, result: Result, summary: dict[str, Any]) -> None:
    from casa_hyperairi.report.report import write_report

    with stopwatch("report"):
        defaults = {name: entry.default for name, entry in PARAMETERS.items()}
        whole = summary | {"history": history_rows(result)}
        extras = result.gains, result.uncorrected, result.dish_fit
        page = write_report(whole, result.diagnosis, defaults, *extras)
    summary["products"][REPORT] = str(page)
    log.info("The report is %s.", page)


def _returned(outcomes: list[_Outcome]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the main field's summary and tclean's keys, with the outliers' figures in them."""
    main, *outliers = (
        outcome.summary | {"history": history_rows(outcome.results[0])}
        if outcome.job.settings.output.fullsummary
        else outcome.summary
        for outcome in outcomes
    )
    minor = [field for outcome in outcomes for field in outcome.keys["summaryminor"]]
    keys = outcomes[0].keys | {"summaryminor": minor}
    return main | ({OUTLIERS: outliers} if outliers else {}), keys


def _seconds(stopwatch: Stopwatch, started: float) -> dict[str, float]:
    total = time.perf_counter() - started
    return stopwatch.seconds | {"other": total - sum(stopwatch.seconds.values()), "total": total}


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
