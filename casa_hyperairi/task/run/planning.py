"""From the parameters of one image to this rank's job."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from casa_hyperairi.casa.beams.mosaic_beam import MosaicBeam
from casa_hyperairi.casa.beams.primary_beam import primary_beam
from casa_hyperairi.casa.images.coordinates import cube_coordinates
from casa_hyperairi.casa.images.fits import warn_if_uneven
from casa_hyperairi.casa.models.model_column import check_writable
from casa_hyperairi.casa.ms.layout import Layout, survey
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.data.pieces import batch_size
from casa_hyperairi.engine.priors.build import check_prior
from casa_hyperairi.engine.terms.channel import SHARED_FROM
from casa_hyperairi.parallel.layout import share, threads_per_rank
from casa_hyperairi.stopwatch import Stopwatch
from casa_hyperairi.task.call.compatibility import translate
from casa_hyperairi.task.call.convention import named_convention
from casa_hyperairi.task.call.dropin_call import as_thyperairi
from casa_hyperairi.task.call.settings import Output, Settings, parse_settings
from casa_hyperairi.task.products.workspace import Workspace, product_path, unused_name
from casa_hyperairi.task.run.devices import start_loading_denoiser
from casa_hyperairi.task.run.dish import with_dish_maps
from casa_hyperairi.task.run.job import Job
from casa_hyperairi.task.run.memory import visibility_allowance
from casa_hyperairi.task.run.selfcal import with_scans

log = logging.getLogger(__name__)


def plan(comm: Communicator, parameters: dict[str, Any], dropin: bool) -> Job:
    """Make every check that needs no visibility, and share out the work."""
    convention = named_convention(parameters, dropin)
    parameters = translate(as_thyperairi(convention) if dropin else parameters)
    settings, stopwatch = parse_settings(parameters, convention), Stopwatch()
    if settings.iterates:
        check_prior(settings.prior)
    with stopwatch("planning"):
        layout = replace(
            survey(settings.request, comm), reach=1.0 if parameters["averaging"] else math.inf
        )
        settings = with_scans(settings, layout, str(parameters["refant"]))
        warn_if_uneven(layout.axis)
        if settings.output.savemodel:
            check_writable(layout)
        channels = [int(layout.rising[i]) for i in share(len(layout.rising), comm)]
        teamwork = comm.size > 1 and _pays_to_share(settings, layout)
        held = [0] if teamwork else channels
        nthreads = threads_per_rank(comm, settings.nthreads, busy=bool(held))
        allowance = visibility_allowance(settings, layout, held, nthreads, comm)
        start_loading_denoiser(settings)
        workspace = Workspace(_free_name(comm, settings.output), overwrites=convention.dropin)
        job = Job(
            parameters,
            settings,
            layout,
            cube_coordinates(layout),
            MosaicBeam(layout, product_path(workspace.imagename, "model"))
            if layout.mosaic
            else primary_beam(layout, settings.output.vptable, settings.output.pbcor),
            comm,
            held,
            nthreads,
            allowance,
            workspace,
            stopwatch,
            teamwork=teamwork,
        )
        return replace(with_dish_maps(job), channels=channels)


def _pays_to_share(settings: Settings, layout: Layout) -> bool:
    """Say whether a run is of one plane, and mostly passes over the data or draws."""
    if not settings.iterates or len(layout.rising) > 1:
        return False
    many = layout.visibilities[0] >= SHARED_FROM * batch_size(layout.grid) and not layout.mosaic
    return bool(many or settings.output.nrealizations)


def _free_name(comm: Communicator, output: Output) -> Path:
    if output.restart:
        return output.imagename
    name = Path(comm.gather(str(unused_name(output.imagename)))[0])
    if name != output.imagename:
        log.info("restart=False and %s has products: writing to %s.", output.imagename, name)
    return name
