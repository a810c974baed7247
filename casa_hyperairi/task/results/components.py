"""The components of a run's channels, brought together from all ranks."""

from dataclasses import replace

import numpy as np

from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.task.results.result import ChannelResult
from casa_hyperairi.task.run.job import Job


def components_of(comm: Communicator, channels: list[ChannelResult]) -> Components:
    """Return the components of my channels, of which there may be none. Collective."""
    mine = [[c.points.positions.tolist(), np.asarray(c.signed).tolist()] for c in channels[:1]]
    listed, signed = next(pair for theirs in comm.gather(mine) for pair in theirs)
    positions = np.array(listed, float).reshape(-1, 2)
    flux = np.array([c.points.flux for c in channels]).reshape(len(channels), len(positions))
    return Components(positions, flux, np.array(signed, bool))


def every_channel(job: Job, mine: Components) -> Components:
    """Return the components with their fluxes in all the channels of the cube. Collective."""
    flux = np.zeros((job.layout.cube_shape[2], len(mine)))
    flux[job.channels] = mine.flux
    return replace(mine, flux=job.comm.sum(flux) if len(mine) else flux)
