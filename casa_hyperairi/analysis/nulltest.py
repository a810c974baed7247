"""Whether the data of a finished run rule out a plainer sky."""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from casa_hyperairi.arrays import Image
from casa_hyperairi.casa.images.files import open_image
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.casa.models.drawn_components import drawn_components, is_component_list
from casa_hyperairi.casa.models.stored_sky import open_sky
from casa_hyperairi.engine.communicator import Serial
from casa_hyperairi.engine.image.blur import blur
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.imaging.arguments import real
from casa_hyperairi.engine.uncertainty.draws import Reobserver
from casa_hyperairi.engine.uncertainty.null_test import NullVerdict, judge
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.report.page import plain_style
from casa_hyperairi.report.panels import Scale, SkyFigure
from casa_hyperairi.task.call.entry import checked_parameters
from casa_hyperairi.task.earlier.guidance import read_start, read_support
from casa_hyperairi.task.earlier.stored_models import planes_of
from casa_hyperairi.task.products.workspace import product_path
from casa_hyperairi.task.run.fields import held_warnings
from casa_hyperairi.task.run.job import Job
from casa_hyperairi.task.run.planning import plan
from casa_hyperairi.task.run.solving import Solved, prior_settings, solve_parts, with_parts
from casa_hyperairi.task.run.stokes_part import StokesPart

log = logging.getLogger(__name__)

_AS_A_TEST = {"restart": True, "calcres": True, "calcpsf": True, "savemodel": "none"}
_EDGE = 0.8
"""Pixels: the sigma of a smoothing that leaves 4% of the finest ripple."""


def nulltest(
    imagename: str | os.PathLike[str], model: str | os.PathLike[str], level: float = 0.01
) -> dict[str, Any]:
    """Say whether the data of a run rule out a plainer sky, such as a disk without its ring.

    The run is taken up from its checkpoint, or else made again. Its products stay as they are.

    Args:
        imagename: That of a run of `thyperairi`. Its first Stokes parameter is tested.
        model: An image in Jy/pixel or a component list. Like `.model`, it is the sky times the
            primary beam.
        level: The rate at which a true sky may be rejected.

    Returns:
        A dictionary. `rejected` says whether `p` is below `level`. `sigma` is the highest peak that
        the sky leaves in the data. `picture` names a PNG file that shows the run's model beside
        that of a simulated observation of the sky.

    Raises:
        ParameterError: The run has outlier fields or no total intensity, or `level` is no rate.
        DataError: The run, its data or `model` cannot be read.
    """
    if not 0 < (level := real("level", level, 0)) < 1:
        raise ParameterError(f"level={level} must be a rate between 0 and 1, such as 0.01.")
    run = FinishedRun.load(os.fspath(imagename))
    with casa_log(), held_warnings(), _job_beside(run) as job:
        job.foresee_beam()
        _check_model(Path(model))
        sky, picture = _sky(job, Path(model)), Path(f"{run.imagename}.nulltest.png").absolute()

        def test(parts: list[StokesPart]) -> NullVerdict:
            solved = solve_parts(parts, [read_start(job)], prior_settings(job))
            null = sky.select(parts[0].live)
            with threadpool_limits(1, "blas"):
                verdict = judge(solved.band, solved.solution, null, job.settings.prior.seed)
            _draw(run, solved, null, verdict.residual, picture)
            return verdict

        verdict = with_parts([job.reaching_all([sky.plane(0)])], [read_support(job)], test)
        rejected = verdict.p < level
        log.info("The data %s %s: p = %.2g.", "rule out" if rejected else "allow", model, verdict.p)
    return {"rejected": rejected, "p": verdict.p, "sigma": verdict.sigma, "picture": str(picture)}


@contextmanager
def _job_beside(run: FinishedRun) -> Iterator[Job]:
    """Yield the run's job under a name in a scratch folder, with a copy of its checkpoint."""
    parameters = checked_parameters(dict(run.summary["parameters"]))
    if parameters["outlierfile"] or run.is_polarised or not run.summary["iterations"]:
        raise ParameterError(
            "imagename: nulltest needs a run that deconvolved the total intensity of one field, "
            f"and {run.imagename} did not. Image it with stokes='I', and without outlierfile."
        )
    name = Path(run.imagename).absolute()
    with tempfile.TemporaryDirectory(prefix=".nulltest-", dir=name.parent) as folder:
        copy = Path(folder, "run")
        if (checkpoint := product_path(name, "checkpoint")).is_dir():
            shutil.copytree(checkpoint, product_path(copy, "checkpoint"))
        job = plan(Serial(), parameters | _AS_A_TEST | {"imagename": str(copy)}, dropin=False)
        with job.workspace.claim():
            yield job.by_stokes()[0]


def _sky(job: Job, path: Path) -> SkyCube:
    if is_component_list(path):
        return drawn_components(path, job.layout, job.coordinates, job.channels)
    return planes_of(job, open_sky([path], "model", job.layout))


def _check_model(path: Path) -> None:
    if not is_component_list(path):
        with open_image(path, "model") as image:
            if "beam" in image.unit.lower() or image.unit == "K":
                raise ParameterError(f"model: {path} is in {image.unit}, and must be in Jy/pixel.")


def _draw(run: FinishedRun, solved: Solved, null: SkyCube, residual: Image, path: Path) -> None:
    band, solution = solved.band, solved.solution
    sky = null.components.deposited(null.pixels)
    given = replace(solved.given, start=None)
    imaged = Reobserver(band, solution).image(given, sky, (0,)).whole()
    means = [cube.mean(axis=0) for cube in (solution.whole(), imaged, sky)]
    # A sharp edge rings on the pixels, and would be drawn with a pattern that the sky has not.
    plain = blur(means[2], _EDGE)
    means[2] = np.where(abs(plain) > 0.01 * abs(plain).max(), plain, 0)
    titles = "The data's model", "The plainer sky, imaged alike", "The plainer sky"
    with plain_style():
        figure = SkyFigure(run.open("model"), columns=2, rows=2)
        scale = Scale.linear(min(0, means[0].min()), means[0].max() or 1, "Jy/pixel", "inferno")
        for title, mean in zip(titles, means, strict=True):
            figure.add(title, mean, scale)
        figure.add("The data less that sky", residual, Scale.signed(abs(residual).max(), "beam"))
        figure.figure.savefig(path)
