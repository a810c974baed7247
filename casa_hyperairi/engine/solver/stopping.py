"""When a run is finished."""

import numpy as np

from casa_hyperairi.arrays import Cube
from casa_hyperairi.engine.solver.data_term import SPACING
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.noise_level import NOISE_LIKE
from casa_hyperairi.engine.solver.outcome import Progress
from casa_hyperairi.engine.solver.recipe import PLAIN_ITERATIONS
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.solver.state import SolverState

UNFITTED = 3.0
"""The residual's rms over the noise from which a run that has come to rest has not converged."""
_DEEPEST = 1e-5
"""Of the dirty image's peak: about what single precision and the gridder's accuracy leave."""
_UNTOUCHED = 0.99
"""A residual that keeps this share of the dirty image's peak has had nothing taken from it."""


def rested(state: SolverState) -> bool:
    """Say whether the last major cycle is long enough ago for another."""
    return state.record.iteration - state.data.cycles.iteration >= SPACING


def convergence(state: SolverState, settings: SolverSettings) -> str | None:
    """Return 'converged' or 'settled' if more iterations would gain little.

    'settled' ends a run that has not converged in the time allowed for it, unless the user set
    both `niter` and `tolerance`.
    """
    recipe, level, history = state.recipe, state.level, state.record.history
    if level.unsettled(state.schedule) or not rested(state):
        return None
    tolerance = recipe.tolerance if settings.tolerance is None else settings.tolerance
    still = np.mean([row.change for row in history[-4:]]) < tolerance
    if still and not _fit_is_improving(history):
        return "converged"
    most = recipe.most_settling if settings.tolerance is None else PLAIN_ITERATIONS
    unlimited = settings.niter is not None and settings.tolerance is not None
    return "settled" if level.settled >= most and not unlimited else None


def _fit_is_improving(history: list[Progress]) -> bool:
    """A bright source can hold the relative change down while the residual is still falling."""
    span = min(16, len(history) // 2 * 2)
    before, now = np.reshape([row.residual_ratio for row in history[-span:]], (2, -1)).mean(axis=1)
    return bool(NOISE_LIKE < now < 0.97 * before)


def depth_reached(misfit: Misfit, settings: SolverSettings) -> str | None:
    """Return 'threshold' or 'nsigma' if every plane's peak residual is below the higher of them."""
    relative = settings.nsigma * misfit.robust_rms
    if not (misfit.peak < np.maximum(settings.threshold, relative)).all():
        return None
    return "threshold" if (misfit.peak < settings.threshold).all() else "nsigma"


def is_fitted(state: SolverState, residual: Cube) -> bool:
    """Say whether a residual is near its noise level, or else next to nothing beside the data.

    A raised level counts only if the model has fitted something: an empty one suits any level.
    """
    band = state.band
    left = Misfit.of(band, state.constraint, residual).rms
    peaks = band.gather(abs(plane.dirty).max() for plane in band.planes)
    untouched = (band.gather(abs(image).max() for image in residual) > _UNTOUCHED * peaks).all()
    noise = band.rms if untouched else band.rms * np.maximum(state.level.floor, state.excess)
    return bool(np.mean(left / np.maximum(noise, _DEEPEST * peaks)) < UNFITTED)
