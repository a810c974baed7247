"""From the parameters of one image to this rank's job."""

import logging
from pathlib import Path
from typing import Any

from casa_hyperairi.casa.beams.mosaic_beam import MosaicBeam
from casa_hyperairi.casa.beams.primary_beam import primary_beam
from casa_hyperairi.casa.images.coordinates import cube_coordinates
from casa_hyperairi.casa.images.fits import warn_if_uneven
from casa_hyperairi.casa.models.model_column import check_writable
from casa_hyperairi.casa.ms.layout import survey
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.priors.build import check_prior
from casa_hyperairi.parallel.layout import share, threads_per_rank
from casa_hyperairi.stopwatch import Stopwatch
from casa_hyperairi.task.call.compatibility import translate
from casa_hyperairi.task.call.convention import named_convention
from casa_hyperairi.task.call.dropin_call import as_thyperairi
from casa_hyperairi.task.call.settings import Output, parse_settings
from casa_hyperairi.task.products.workspace import Workspace, product_path, unused_name
from casa_hyperairi.task.run.devices import start_loading_torch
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
        layout = survey(settings.request)
        settings = with_scans(settings, layout, str(parameters["refant"]))
        warn_if_uneven(layout.axis)
        if settings.output.savemodel:
            check_writable(layout)
        channels = [int(layout.rising[i]) for i in share(len(layout.rising), comm)]
        nthreads = threads_per_rank(comm, settings.nthreads, busy=bool(channels))
        allowance = visibility_allowance(settings, layout, channels, nthreads, comm)
        start_loading_torch(settings)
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
            channels,
            nthreads,
            allowance,
            workspace,
            stopwatch,
        )
        return with_dish_maps(job)


def _free_name(comm: Communicator, output: Output) -> Path:
    if output.restart:
        return output.imagename
    name = Path(comm.gather(str(unused_name(output.imagename)))[0])
    if name != output.imagename:
        log.info("restart=False and %s has products: writing to %s.", output.imagename, name)
    return name
