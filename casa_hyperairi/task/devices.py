"""Which device each rank's denoiser takes, settled before any visibility is read."""

import logging
from dataclasses import replace

from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.parallel.layout import turn_on_host
from casa_hyperairi.task.settings import Settings

log = logging.getLogger(__name__)


def with_device(settings: Settings, comm: Communicator, busy: bool) -> Settings:
    """Return the settings with a device that has been tried. Collective.

    A rank that is not `busy` has no plane to denoise, and leaves the GPUs to the others.
    """
    prior = settings.prior
    if not settings.iterates or "sara" in prior.deconvolver or prior.device == "cpu":
        return settings
    from casa_hyperairi.engine.priors.device import choose_device

    turn = turn_on_host(comm, busy)
    device = str(choose_device(prior.device if busy else "cpu", turn))
    log.info("The denoiser runs on %s.", ", ".join(sorted(set(comm.gather(device)))))
    return replace(settings, prior=replace(prior, device=device))
