"""How much the model varies over noise, flips and turns: the .model.error product."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask
from casa_hyperairi.engine.measurement.band import Band
from casa_hyperairi.engine.measurement.channel import Channel
from casa_hyperairi.engine.measurement.plane import Plane
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.solver.data_term import robust_rms
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.solver.reconstruct import reconstruct
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.errors import ParameterError

log = logging.getLogger(__name__)


def model_error(
    band: Band,
    solution: Solution,
    channels: Sequence[Channel],
    prior_settings: PriorSettings,
    solver_settings: SolverSettings,
    count: int,
    support: Mask | None = None,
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
        prior = build_prior(redrawn, replace(prior_settings, seed=seed))
        model = reconstruct(redrawn, prior, solver_settings, support=support).model
        # Welford's update, which keeps its accuracy in single precision.
        step = model - mean
        mean += step / done
        squares += step * (model - mean)
        log.info("Realisation %d of %d for .model.error is done.", done, count)
    return np.asarray(np.sqrt(np.maximum(squares, 0) / (count - 1)), np.float32)


def _observe_again(band: Band, solution: Solution, channels: Sequence[Channel], seed: int) -> Band:
    def observe(place: int) -> Plane:
        plane, threads = band.planes[place], band.threads_per_plane
        # Real residuals are often above the thermal noise, and the scatter must not hide that.
        excess = max(1.0, robust_rms(solution.residual[place]) / plane.rms)
        # A plane's noise depends on its channel alone, and so not on which rank holds it.
        noise = channels[place].noise_image(np.random.default_rng([seed, plane.index]))
        noise *= np.float32(excess)
        # Convolution stands in for the visibilities, unless the field is too wide for that.
        if plane.wide:
            dirty = plane.dirty - solution.residual[place] + noise
        else:
            dirty = plane.convolve(solution.model[place], threads) + noise

        def residual(model: Image, nthreads: int) -> Image:
            if plane.wide:
                return np.asarray(plane.exact_residual(model, nthreads) + (dirty - plane.dirty))
            return np.asarray(dirty - plane.convolve(model, nthreads))

        rms, level = excess * plane.rms, excess * plane.noise
        return replace(plane, dirty=dirty, exact_residual=residual, rms=rms, noise=level)

    return Band(band.map(observe, range(len(band.planes))), band.shape, band.comm, band.nthreads)
