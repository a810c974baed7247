"""The hooks that the loop offers."""

from dataclasses import dataclass
from typing import Any, ClassVar

from casa_hyperairi.arrays import Cube, Vector
from casa_hyperairi.engine.solver.data_term import Correction
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.step import StepSizes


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
