"""When a run is finished."""

import numpy as np

from casa_hyperairi.engine.solver.data_term import SPACING
from casa_hyperairi.engine.solver.forward_backward import Misfit
from casa_hyperairi.engine.solver.noise_level import NOISE_LIKE
from casa_hyperairi.engine.solver.outcome import Progress
from casa_hyperairi.engine.solver.run import Run
from casa_hyperairi.engine.solver.settings import SolverSettings

PLAIN_TOLERANCE = 1e-5
PLAIN_ITERATIONS = 3000


def _tolerance(run: Run, settings: SolverSettings) -> float:
    """Return the relative change of the estimate in one iteration that counts as converged."""
    if settings.tolerance is not None:
        return settings.tolerance
    return run.prior.schedule.tolerance if settings.accelerate else PLAIN_TOLERANCE


def convergence(run: Run, settings: SolverSettings) -> str | None:
    """Return 'converged' or 'settled' if more iterations would gain little.

    'settled' ends a run that has not converged in the time allowed for it, unless the user set
    both `niter` and `tolerance`.
    """
    schedule, level, history = run.prior.schedule, run.level, run.course.history
    rested = run.course.iteration - run.data.cycles.iteration >= SPACING
    if level.settled < schedule.least_settling or not rested:
        return None
    still = np.mean([row.change for row in history[-4:]]) < _tolerance(run, settings)
    if still and not _fit_is_improving(history):
        return "converged"
    by_default = settings.accelerate and settings.tolerance is None
    most = schedule.most_settling if by_default else PLAIN_ITERATIONS
    unlimited = settings.niter is not None and settings.tolerance is not None
    return "settled" if level.settled >= most and not unlimited else None


def _fit_is_improving(history: list[Progress]) -> bool:
    """A bright source can hold the relative change down while the residual is still falling."""
    before, now = np.reshape([row.residual_ratio for row in history[-16:]], (2, -1)).mean(axis=1)
    return bool(NOISE_LIKE < now < 0.97 * before)


def depth_reached(misfit: Misfit, settings: SolverSettings) -> str | None:
    """Return 'threshold' or 'nsigma' if every plane's peak residual is below the higher of them."""
    relative = settings.nsigma * misfit.robust_rms
    if not (misfit.peak < np.maximum(settings.threshold, relative)).all():
        return None
    return "threshold" if (misfit.peak < settings.threshold).all() else "nsigma"
