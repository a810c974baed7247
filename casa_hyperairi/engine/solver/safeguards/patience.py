"""Keeping a sky of either sign from fitting calibration errors."""

from dataclasses import dataclass, field

import numpy as np

from casa_hyperairi.engine.solver.noise_level import RAISED
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Safeguard
from casa_hyperairi.engine.solver.state import SolverState


@dataclass
class _Memory:
    excesses: list[float] = field(default_factory=list)
    """The residual over the noise, in the iterations for which annealing has been held."""
    over: bool = False


@dataclass(frozen=True)
class Patience(Safeguard):
    """Pixels of either sign can fit any error, so overfitting them shows no floor of the noise.
    Annealing therefore never goes far below what the residual holds, and if the residual stops
    falling there, that is the floor."""

    name = "patience"
    depth: float = 0.6
    """The lowest level, over the one that suits the present residual."""
    span: int = 8
    progress: float = 0.9
    """Held for `span` iterations, the residual must fall to this share of itself."""
    memory: _Memory = field(default_factory=_Memory)

    def start(self, state: SolverState) -> None:
        self.memory.excesses, self.memory.over = [], state.level.raised

    def after_iteration(self, state: SolverState, done: Iteration) -> bool:
        level, memory = state.level, self.memory
        excesses = done.misfit.robust_rms / state.band.rms
        excess = float(np.median(excesses))
        memory.over |= level.settled > 1
        # Annealing's steps are longer, which is why it ends at a headroom above 1.
        lowest = self.depth * excess * state.schedule.last_headroom
        if memory.over or excess <= RAISED or level.headroom >= lowest:
            return False
        memory.excesses = [*memory.excesses[-self.span :], excess]
        level.headroom, level.settled = lowest, 0
        if len(memory.excesses) > self.span and excess > self.progress * memory.excesses[0]:
            level.headroom, level.floor = 1.0, np.maximum(excesses, 1).tolist()
            memory.over = True
            state.note(self.name)
        return False
