"""Noticing an iteration that runs away, and beginning again with shorter steps."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from casa_hyperairi.engine.solver.data_term import Correction
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Safeguard
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.step import StepSizes
from casa_hyperairi.errors import HyperAiriError

log = logging.getLogger(__name__)


@dataclass
class _Memory:
    retreats: int = 0
    misfit: float | None = None
    """The best of this attempt: the residual's rms over the thermal one."""
    flux: float = 0.0
    """The model's when that was reached."""
    exact: float | None = None
    """The least misfit that a major cycle has found."""


@dataclass(frozen=True)
class Divergence(Safeguard):
    """A run has diverged if it is not finite, its residual has grown tenfold, or its flux has
    doubled with no gain in fit. Each retreat halves the step and quarters the momentum."""

    name = "divergence"
    most_retreats: int = 3
    memory: _Memory = field(default_factory=_Memory)

    def start(self, state: SolverState) -> None:
        self.restore(vars(_Memory(self.memory.retreats)))

    def before_step(self, state: SolverState, sizes: StepSizes) -> StepSizes:
        caution = 0.5**self.memory.retreats
        return replace(sizes, momentum=caution**2 * sizes.momentum, step=caution * sizes.step)

    def after_iteration(self, state: SolverState, done: Iteration) -> bool:
        if not self._diverged(state, done):
            return False
        if self.memory.retreats == self.most_retreats:
            raise HyperAiriError(
                f"The iteration diverged {self.most_retreats + 1} times, even with short steps. If "
                "shelf names your own denoisers, they are not stable on these data: leave shelf "
                "empty, raise noisescale, or use deconvolver='hyperusara'."
            )
        self.memory.retreats += 1
        # What was fitted with no prior has run away with the rest.
        state.data.sources = state.data.first_sources
        state.note(self.name)
        log.warning(
            "Iteration %d diverged; starting again with shorter steps and less momentum.",
            state.record.iteration,
        )
        return True

    def after_major_cycle(self, state: SolverState, correction: Correction) -> None:
        """Misfits before it were of other data, so they are forgotten, unless the major cycles
        themselves are going the wrong way."""
        band, memory = state.band, self.memory
        rms = Misfit.of(band, state.constraint, correction.residual).rms
        misfit = float(np.mean(rms / band.rms))
        if memory.exact is None or misfit < 2 * memory.exact:
            memory.misfit = None
        memory.exact = misfit if memory.exact is None else min(memory.exact, misfit)

    def _diverged(self, state: SolverState, done: Iteration) -> bool:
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
