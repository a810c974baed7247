"""Loading the denoiser while the data are read, and which device each rank then gives it."""

import functools
import importlib
import logging
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.priors.learned.built_in import BuiltInDenoiser, needs_torch
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.heap import collector_paused
from casa_hyperairi.parallel.layout import turn_on_host
from casa_hyperairi.task.call.settings import Settings

log = logging.getLogger(__name__)


def start_loading_denoiser(settings: Settings) -> None:
    """Have a thread import torch or compile the kernels, if the run will need either."""
    if settings.iterates and "sara" not in settings.prior.deconvolver:
        _loading(torch=needs_torch(settings.prior))


def with_device(prior: PriorSettings, comm: Communicator, mine: list[int]) -> PriorSettings:
    """Wait for torch, and return the settings with a device that has been tried. Collective.

    A rank that has no plane to denoise leaves the GPUs to the others.
    """
    if not any(comm.gather(needs_torch(prior))):
        return prior
    _loading(torch=True).result()
    if prior.device == "cpu":
        return prior
    from casa_hyperairi.engine.priors.learned.device import choose_device

    turn = turn_on_host(comm, busy := bool(mine))
    device = str(choose_device(prior.device if busy else "cpu", turn))
    log.info("The denoiser runs on %s.", ", ".join(sorted(set(comm.gather(device)))))
    return replace(prior, device=device)


@functools.cache
def _loading(*, torch: bool) -> Future[None]:
    pool = ThreadPoolExecutor(1, "load-denoiser")
    loading = pool.submit(_import_torch if torch else _compile_kernels)
    pool.shutdown(wait=False)
    return loading


def _import_torch() -> None:
    with collector_paused():
        importlib.import_module("torch")


def _compile_kernels() -> None:
    for name in ("hyperairi", "airi", "signed"):
        BuiltInDenoiser(name)
