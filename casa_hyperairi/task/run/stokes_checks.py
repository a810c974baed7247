"""Whether the polarised models are possible beside Stokes I."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from casa_hyperairi.engine.image.blur import blur
from casa_hyperairi.task.results.result import Result
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)

_DETECTED = 4.0
"""Times the noise of a plane."""
_NOTABLE_SHARE = 0.2
"""Of the polarised flux. Noise alone puts less above Stokes I."""


def warn_of_excess(job: Job, name: str, intensity: Result, parts: Sequence[Result]) -> None:
    """Warn if much of the flux of Q and U, or of V, is more than Stokes I allows. Collective."""
    rows = []
    for total, *planes in zip(*(result.channels for result in (intensity, *parts)), strict=True):
        if total.beam and all(plane.rms > 0 for plane in planes):
            area = total.beam.area / math.prod(job.layout.grid.cell)
            sigma = math.sqrt(area / math.tau)
            allowed, *smooth = (area * blur(plane.model, sigma) for plane in (total, *planes))
            polarised = np.sqrt(np.square(smooth).sum(axis=0))
            beyond = (polarised - abs(allowed))[
                polarised - abs(allowed) > _DETECTED * planes[0].rms
            ]
            rows.append([float(beyond.sum() / area), float(polarised.sum() / area)])
    excess, flux = np.sum(
        [[0, 0], *(row for rank in job.comm.gather(rows) for row in rank)], axis=0
    )
    if excess > _NOTABLE_SHARE * flux:
        log.warning(
            "Stokes %s: %.0f%% of the model's flux exceeds Stokes I. Unless Stokes I is resolved "
            "out or masked there, that is calibration error: confine the model with a mask.",
            *(name, 100 * excess / flux),
        )
