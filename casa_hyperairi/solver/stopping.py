"""When a run is finished."""

import numpy as np

from casa_hyperairi.solver.data_term import SPACING
from casa_hyperairi.solver.forward_backward import Misfit
from casa_hyperairi.solver.run import Run
from casa_hyperairi.solver.settings import SolverSettings

PLAIN_TOLERANCE = 1e-5
PLAIN_ITERATIONS = 3000


def tolerance(run: Run) -> float:
    """Return the relative change of the estimate in one iteration that counts as converged."""
    if run.settings.tolerance is not None:
        return run.settings.tolerance
    return run.prior.schedule.tolerance if run.settings.accelerate else PLAIN_TOLERANCE


def convergence(run: Run) -> str | None:
    """Return 'converged' or 'settled' if more iterations would gain little.

    'settled' ends a run whose change has not fallen to the tolerance in the time allowed for it,
    unless the user set both `niter` and `tolerance`.
    """
    settings, schedule, level = run.settings, run.prior.schedule, run.level
    cycles = run.data.cycles
    if level.settled < schedule.least_settling or run.course.iteration - cycles.iteration < SPACING:
        return None
    if np.mean([row.change for row in run.course.history[-4:]]) < tolerance(run):
        return "converged"
    most = schedule.most_settling if settings.tolerance is None else PLAIN_ITERATIONS
    if not settings.accelerate:
        most = PLAIN_ITERATIONS
    unlimited = settings.niter is not None and settings.tolerance is not None
    return "settled" if level.settled >= most and not unlimited else None


def depth_reached(misfit: Misfit, settings: SolverSettings) -> str | None:
    """Return 'threshold' or 'nsigma' if every plane's peak residual is below the higher of them."""
    relative = settings.nsigma * misfit.robust_rms
    if not (misfit.peak < np.maximum(settings.threshold, relative)).all():
        return None
    return "threshold" if (misfit.peak < settings.threshold).all() else "nsigma"
