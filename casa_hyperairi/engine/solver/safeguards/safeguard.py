"""The hooks that the loop offers."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from casa_hyperairi.arrays import Cube, Vector
from casa_hyperairi.engine.solver.data_term import Correction
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.step import StepSizes

CHECKUP = 3
"""Iterations after annealing at which the revisers first see a round."""
_PLAIN_CHECKUP = 300
"""The same without annealing, by when the plain iteration has fitted the bright emission."""
_STUCK_AFTER, _STUCK_BY = 30, 4
"""Annealing is stuck if after so many iterations the residual is that many times its level."""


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
        """The round stands at its beginning."""

    def before_denoiser(self, state: SolverState, noisy: Cube, sizes: StepSizes) -> None:
        """The forward step has given `noisy`, which may be changed."""

    def after_denoiser(self, state: SolverState, model: Cube) -> None:
        """The backward step has given `model`, which may be changed."""

    def diverged(self, state: SolverState, done: Iteration) -> bool:
        """Return whether the iteration has run away."""
        return False

    def after_iteration(self, state: SolverState, done: Iteration) -> None:
        """The estimate and the noise level have moved on."""

    def after_checkup(self, state: SolverState) -> None:
        """No reviser has ended the round at its checkup."""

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
    """Say whether the revisers are due: just after annealing, or when it has stalled."""
    level = state.level
    if not state.recipe.anneals:
        return level.age == _PLAIN_CHECKUP
    # While a wide field anneals, much of its residual is the error of the convolution.
    early = not (state.record.checkups or level.raised or state.data.wide)
    return level.settled == CHECKUP or (early and is_stuck(state, done))


def is_stuck(state: SolverState, done: Iteration) -> bool:
    """Say whether annealing has gone far below a residual that does not follow it."""
    excess = np.min(done.misfit.robust_rms / state.band.rms / state.level.factor)
    return bool(state.level.age >= _STUCK_AFTER and excess > _STUCK_BY)
