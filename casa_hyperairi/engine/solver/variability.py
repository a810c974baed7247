"""How much the model varies over noise, flips and turns: the .model.error product."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask
from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.image.sums import robust_rms
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.priors.prior import Prior
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.solver.loop import solve
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.any_channel import AnyChannel
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.errors import ParameterError

log = logging.getLogger(__name__)


def model_error(
    band: Band,
    solution: Solution,
    channels: Sequence[AnyChannel],
    prior_settings: PriorSettings,
    solver_settings: SolverSettings,
    count: int,
    support: Mask | None = None,
    build: Callable[[Band, PriorSettings], Prior] = build_prior,
) -> Cube:
    """Return the standard deviation in Jy/pixel of `count` reconstructions of the model.

    Each starts from nothing, on the model's own dirty image plus new noise as strong as the
    residual, and with a new seed for the denoiser's flips and turns. Collective; `channels` are
    those of `band.planes`.
    """
    if count < 2:
        raise ParameterError(f"nrealizations={count} gives no scatter. Use at least 2.")
    mean, squares = band.zeros(), band.zeros()
    for done in range(1, count + 1):
        seed = prior_settings.seed + done
        redrawn = _observe_again(band, solution, channels, seed)
        prior = build(redrawn, replace(prior_settings, seed=seed))
        model = solve(redrawn, prior, solver_settings, support=support).whole()
        # Welford's update, which keeps its accuracy in single precision.
        step = model - mean
        mean += step / done
        squares += step * (model - mean)
        log.info("Realisation %d of %d for .model.error is done.", done, count)
    return np.asarray(np.sqrt(np.maximum(squares, 0) / (count - 1)), np.float32)


def _observe_again(
    band: Band, solution: Solution, channels: Sequence[AnyChannel], seed: int
) -> Band:
    def observe(place: int) -> Plane:
        plane = band.planes[place]
        # Real residuals are often above the thermal noise, and the scatter must not hide that.
        excess = max(1.0, robust_rms(plane.operator.whitened(solution.residual[place])) / plane.rms)
        # A plane's noise depends on its channel alone, and so not on which rank holds it.
        noise = channels[place].noise_image(np.random.default_rng([seed, plane.index]))
        noise *= np.float32(excess)
        operator = plane.operator

        def blur(model: Image, nthreads: int, points: Points | None) -> Image:
            whole = model.copy()
            if points:
                points.deposit(whole)
            return operator.apply(whole, nthreads)

        # Convolution stands in for the visibilities, unless the field is too wide for that.
        if operator.wide:
            dirty = plane.dirty - solution.residual[place] + noise
        else:
            points = solution.components.plane(place)
            dirty = blur(solution.model[place], band.threads_per_plane, points) + noise

        def residual(model: Image, nthreads: int = 1, points: Points | None = None) -> Image:
            if operator.wide:
                exact = operator.exact_residual(model, nthreads, points)
                return np.asarray(exact + (dirty - plane.dirty))
            return np.asarray(dirty - blur(model, nthreads, points))

        return replace(
            plane,
            dirty=dirty,
            operator=replace(operator, exact_residual=residual, sample=None),
            rms=excess * plane.rms,
            noise=excess * plane.noise,
        )

    return Band(band.map(observe, range(len(band.planes))), band.shape, band.comm, band.nthreads)
