"""Noticing an iteration that runs away."""

from dataclasses import dataclass, field

import numpy as np

from casa_hyperairi.engine.solver.data_term import Correction
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Safeguard
from casa_hyperairi.engine.solver.state import SolverState


@dataclass
class _Best:
    misfit: float | None = None
    """The best so far: the residual's rms over the thermal one."""
    flux: float = 0.0
    """The model's when that was reached."""
    exact: float | None = None
    """The least misfit that a major cycle has found."""


@dataclass(frozen=True)
class Divergence(Safeguard):
    """A run has diverged if it is not finite, its residual has grown tenfold, or its flux has
    doubled with no gain in fit."""

    name = "divergence"
    memory: _Best = field(default_factory=_Best)

    def after_major_cycle(self, state: SolverState, correction: Correction) -> None:
        """Misfits before it were of other data, so they are forgotten, unless the major cycles
        themselves are going the wrong way."""
        band, memory = state.band, self.memory
        rms = Misfit.of(band, state.constraint, correction.residual).rms
        misfit = float(np.mean(rms / band.rms))
        if memory.exact is None or misfit < 2 * memory.exact:
            memory.misfit = None
        memory.exact = misfit if memory.exact is None else min(memory.exact, misfit)

    def diverged(self, state: SolverState, done: Iteration) -> bool:
        band, memory = state.band, self.memory
        misfit, flux = float(np.mean(done.misfit.rms / band.rms)), abs(done.flux)
        if not (np.isfinite(misfit) and np.isfinite(flux)):
            return True
        if memory.misfit is None or misfit < 0.97 * memory.misfit:
            memory.misfit, memory.flux = misfit, flux
            return False
        factor = float(np.mean(done.noise / band.noise))
        slack = float(done.noise.mean()) * band.shape[0] * band.shape[1]
        return misfit > 10 * max(memory.misfit, factor) or flux > 2 * memory.flux + slack
