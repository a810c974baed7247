"""How much the model varies over noise, flips and turns: the .model.error product."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casa_hyperairi.arrays import Cube
from casa_hyperairi.engine.calibration.settings import SelfCal
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.image.sums import robust_rms
from casa_hyperairi.engine.rounds import solve_given
from casa_hyperairi.engine.solver.outcome import Solution, Validation
from casa_hyperairi.engine.solver.problem import Given
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.interferometer import Interferometer
from casa_hyperairi.errors import ParameterError

log = logging.getLogger(__name__)


def model_error(
    seeded: Callable[[int], Given], band: Band, solution: Solution, count: int, seed: int
) -> Cube:
    """Return the standard deviation in Jy/pixel of `count` reconstructions of the model.

    Each is the run itself, from nothing, on the model's visibilities plus new noise as strong as
    the residual. `seeded(n)` is what the run was given, with the seed n for the denoiser's flips
    and turns. `band` and `solution` are what it returned. Collective.
    """
    if count < 2:
        raise ParameterError(f"nrealizations={count} gives no scatter. Use at least 2.")
    mean, squares = band.zeros(), band.zeros()
    for done in range(1, count + 1):
        model = redrawn(seeded(seed + done), band, solution, seed + done).whole()
        # Welford's update, which keeps its accuracy in single precision.
        step = model - mean
        mean += step / done
        squares += step * (model - mean)
        log.info("Realisation %d of %d for .model.error is done.", done, count)
    return np.asarray(np.sqrt(np.maximum(squares, 0) / (count - 1)), np.float32)


def redrawn(given: Given, band: Band, solution: Solution, seed: int) -> Solution:
    """Return the reconstruction of another observation of a solution, to the same depth."""
    sky, pairs = (
        SkyCube(solution.model, solution.components),
        zip(band.planes, solution.residual, strict=True),
    )
    # Real residuals are often above the thermal noise, and the scatter must not hide that.
    rms = band.gather(robust_rms(plane.operator.whitened(image)) for plane, image in pairs)
    excess = np.maximum(rms / band.rms, 1)

    def observe(term: Interferometer, k: int, nthreads: int) -> Interferometer:
        # A plane's noise depends on its index alone, and so not on which rank holds it.
        seeds = seed, band.planes[k].index
        return term.observing(sky.plane(k), float(excess[band.mine][k]), seeds, nthreads)

    validation = solution.validation or Validation([1.0] * band.size, "thermal")
    validation = replace(validation, level=np.maximum(validation.level, excess).tolist())
    settings = replace(
        given.settings,
        without=given.settings.without | {"bad_data", "variation"},
        selfcal=SelfCal(),
    )
    changes = {"start": None, "settings": settings, "validation": validation}
    return solve_given(replace(given, band=band.viewed(observe), **changes))[1]  # type: ignore[arg-type]
