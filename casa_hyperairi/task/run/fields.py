"""The images of a call: the main field, and those of its outlierfile."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from casa_hyperairi.casa.geometry.footprints import Neighbours
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.errors import HyperAiriError, ParameterError
from casa_hyperairi.task.call.outlier_file import IGNORED
from casa_hyperairi.task.products.workspace import IMAGES
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)

OUTLIERS = "outliers"
"""The key of their list, both in the payload of a run and in what it returns."""
_PACKAGE = logging.getLogger("casa_hyperairi")


def plan_fields(
    parameters: dict[str, Any],
    outliers: list[dict[str, Any]],
    plan: Callable[[dict[str, Any]], Job],
) -> list[Job]:
    """Return a job for the main field, and one for each outlier's changes to `parameters`."""
    if not outliers:
        return [plan(parameters)]
    with held_warnings() as said:
        fields = [plan(parameters)]
    say(said)
    _refuse_mosaic(fields[0].layout)
    for changes in outliers:
        own = {key: value for key, value in changes.items() if key != IGNORED}
        with held_warnings() as held, blamed_on(own["imagename"]):
            if ignored := changes.get(IGNORED):
                log.warning("As in tclean, these are the call's alone: %s.", ", ".join(ignored))
            fields.append(plan(parameters | {"startmodel": ""} | own))
            _refuse_mosaic(fields[-1].layout)
        say([warning for warning in held if warning not in said], own["imagename"])
    _check_names(fields)
    layouts = [job.layout for job in fields]
    largest = max((layout.grid for layout in layouts), key=lambda grid: math.prod(grid.shape))
    return [
        replace(
            job,
            layout=replace(job.layout, scheme=replace(job.layout.scheme, grid=largest)),
            neighbours=Neighbours(layouts[:place], layouts[place + 1 :]),
        )
        for place, job in enumerate(fields)
    ]


def _refuse_mosaic(layout: Layout) -> None:
    if layout.mosaic:
        raise ParameterError(
            "outlierfile cannot be combined with a mosaic. Make the mosaic large enough to hold "
            "the sources, or use another gridder."
        )


def _check_names(fields: list[Job]) -> None:
    taken: set[Path] = set()
    for job in fields:
        mine = {job.product(suffix).resolve() for suffix in IMAGES}
        if shared := mine & taken:
            raise ParameterError(
                f"outlierfile: two fields would both write {min(shared)}. Give each an imagename "
                "of its own."
            )
        taken |= mine


@contextmanager
def blamed_on(outlier: str) -> Iterator[None]:
    """Name an outlier field in the errors of the body."""
    try:
        yield
    except HyperAiriError as error:
        if not outlier:
            raise
        raise type(error)(
            f"outlierfile: in the field {outlier}, which takes from the call what it does not "
            f"set: {error}"
        ) from error


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Keep the body's warnings out of the CASA log and the summary, and yield their list."""
    held: list[str] = []

    def hold(record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING and record.getMessage() not in held:
            held.append(record.getMessage())
        return record.levelno != logging.WARNING

    handlers = list(_PACKAGE.handlers)
    for handler in handlers:
        handler.addFilter(hold)
    try:
        yield held
    finally:
        for handler in handlers:
            handler.removeFilter(hold)


@contextmanager
def speaking_of(outlier: str) -> Iterator[None]:
    """Name an outlier field in the warnings of the body."""
    with ExitStack() as stack:
        held = stack.enter_context(held_warnings()) if outlier else []
        yield
    say(held, outlier)


def say(warnings: list[str], outlier: str = "") -> None:
    """Log warnings that were held back, with the name of the outlier field that they concern."""
    for warning in warnings:
        log.warning("%s%s", f"Outlier field {outlier}: " if outlier else "", warning)
