"""The hooks that the loop offers."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from casa_hyperairi.arrays import Cube, Vector
from casa_hyperairi.engine.solver.data_term import Correction
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.step import StepSizes

_CHECKUP = 3
"""Iterations after annealing."""
_PLAIN_CHECKUP = 300
FITTED = 1.1
MOST_RESTARTS = 4


@dataclass(frozen=True)
class Iteration:
    """What one iteration found."""

    misfit: Misfit
    """Of the model that it started from."""
    noise: Vector
    """The level that it denoised at, in Jy/pixel."""
    change: float
    """Of the estimate, relative to its size."""
    flux: float
    """The estimate's, as a mean over planes."""


class Safeguard:
    """A frozen dataclass of parameters, with the hooks that it needs. Hooks are collective.

    What it must remember is in a dataclass called `memory`, which checkpoints keep under `name`.
    """

    name: ClassVar[str]

    def start(self, state: SolverState) -> None:
        """The run stands at its beginning, for the first time or again."""

    def before_step(self, state: SolverState, sizes: StepSizes) -> StepSizes:
        """Return the sizes of the coming step."""
        return sizes

    def before_denoiser(self, state: SolverState, noisy: Cube, sizes: StepSizes) -> None:
        """The forward step has given `noisy`, which may be changed."""

    def after_denoiser(self, state: SolverState, model: Cube) -> None:
        """The backward step has given `model`, which may be changed."""

    def after_iteration(self, state: SolverState, done: Iteration) -> bool:
        """Return whether the run must begin again."""
        return False

    def wants_major_cycle(self, state: SolverState) -> bool:
        return False

    def before_major_cycle(self, state: SolverState) -> None:
        """The exact residual of the estimate is about to be found."""

    def before_anchoring(self, state: SolverState, correction: Correction) -> None:
        """A major cycle has found the exact residual. It and the estimate may change together."""

    def after_major_cycle(self, state: SolverState, correction: Correction) -> None:
        """The data term is anchored at the estimate."""

    def finish(self, state: SolverState, residual: Cube) -> None:
        """The run is over. The estimate and its exact `residual` may change together."""

    def stored(self) -> dict[str, Any]:
        return dict(vars(self.memory)) if hasattr(self, "memory") else {}

    def restore(self, stored: dict[str, Any]) -> None:
        if hasattr(self, "memory"):
            vars(self.memory).update(stored)


def is_checkup(state: SolverState, done: Iteration) -> bool:
    """Say whether the iteration has just fitted all that it is going to."""
    level = state.level
    if not state.recipe.anneals:
        return level.age == _PLAIN_CHECKUP
    # While a wide field anneals, much of its residual is the error of the convolution.
    early = not (level.raised or state.data.wide) and is_stuck(state, done)
    return level.settled == _CHECKUP or early


def is_stuck(state: SolverState, done: Iteration) -> bool:
    """Say whether annealing has gone far below a residual that does not follow it."""
    excess = done.misfit.robust_rms / state.band.rms
    return bool(state.level.age >= 30 and 4 * state.level.headroom < excess.min())


class Remedy(Safeguard):
    """Widens the model at a checkup, and the run begins again with it.

    However small the residual is, the pixels may have imitated what the model lacked, on a
    pedestal of flux that no baseline measures.
    """

    def is_wanted(self, state: SolverState, done: Iteration) -> bool:
        return bool(np.max(done.misfit.rms / state.band.rms) > FITTED)

    def mend(self, state: SolverState, done: Iteration) -> bool:
        """Return whether the model was widened."""
        raise NotImplementedError

    def after_iteration(self, state: SolverState, done: Iteration) -> bool:
        if not (is_checkup(state, done) and self.is_wanted(state, done)):
            return False
        if state.record.restarts >= MOST_RESTARTS or not self.mend(state, done):
            return False
        state.note(self.name)
        return begin_again(state)


def begin_again(state: SolverState) -> bool:
    """Ask for a restart from nothing, as what `after_iteration` returns."""
    state.record.restarts += 1
    state.start = None
    return True
