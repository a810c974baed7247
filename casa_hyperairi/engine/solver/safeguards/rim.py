"""Keeping a mosaic's model from spreading to its edge in order to fit errors."""

import logging
from dataclasses import dataclass, field

import numpy as np

from casa_hyperairi.arrays import Cube, Vector
from casa_hyperairi.engine.solver.safeguards.safeguard import (
    MOST_RESTARTS,
    Iteration,
    Safeguard,
    is_checkup,
)
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.step import StepSizes

log = logging.getLogger(__name__)


@dataclass
class _Memory:
    floors: list[float] = field(default_factory=list)
    """For each plane, the least noise level over the thermal one. Empty until the rim has lit."""
    falling: list[bool] = field(default_factory=list)
    """Whether a lower one is still being sought."""
    flux: list[float] = field(default_factory=list)
    """Of the pixels, at the highest level."""
    rested: int = 0
    """Iterations at the present ones."""


@dataclass(frozen=True)
class Rim(Safeguard):
    """Calibration errors leave stripes of both signs. Without short baselines a model can fit them
    on a pedestal, which leaves a residual like noise and reaches the rim of the mosaic.

    If the rim lights up, the run begins again at a high noise level. Emission that is at the rim
    even then is real. Otherwise the level is lowered for as long as the rim stays dark, and
    the flux has not doubled: a pedestal grows from the middle, and reaches the rim late.
    """

    name = "rim"
    width: float = 0.15
    """The rim is where the response is within this of its least."""
    lit: float = 0.15
    """The share of the rim that must hold emission for the run to begin again."""
    dark: float = 0.005
    """The share at which the level is lowered no further, or at which the highest finds it real."""
    growth: float = 2.0
    """Nor is it once a plane holds this many times the flux that it had at the highest."""
    highest: float = 8.0
    step: float = 0.85
    span: int = 6
    """Iterations at each level."""
    memory: _Memory = field(default_factory=_Memory)

    def start(self, state: SolverState) -> None:
        if floors := self.memory.floors:
            self.memory.rested, level = 0, state.level
            level.headroom = max(1.0, level.headroom / min(floors))
            self._hold(state)

    def before_step(self, state: SolverState, sizes: StepSizes) -> StepSizes:
        self._hold(state)
        return sizes

    def after_iteration(self, state: SolverState, done: Iteration) -> bool:
        memory, level = self.memory, state.level
        if not memory.floors:
            if not is_checkup(state, done) or not (lit := self._shares(state) > self.lit).any():
                return False
            log.info("The model reaches the mosaic's rim: checking whether the data demand that.")
            memory.floors, memory.falling = np.where(lit, self.highest, 1.0).tolist(), lit.tolist()
            self._forget(state)
            return True
        if any(memory.falling) and not level.annealing:
            memory.rested += 1
            level.settled = min(level.settled, self.span)
            if memory.rested >= self.span:
                self._lower(state)
        return False

    def finish(self, state: SolverState, residual: Cube) -> None:
        self._hold(state)
        if (highest := max(self.memory.floors, default=1)) > 1:
            log.warning(
                "At the thermal noise level the model spread to the edge of the mosaic, as it does "
                "when it fits calibration errors, so the level was held up to %.1f times higher. "
                "Faint extended emission may still be false: check it with a mask, or with "
                "noisescale=6. Self-calibration would let the model go deeper.",
                highest,
            )

    def _lower(self, state: SolverState) -> None:
        memory, shares = self.memory, self._shares(state)
        floors, falling = np.array(memory.floors), np.array(memory.falling)
        real = falling & (floors == self.highest) & (shares > self.dark)
        flux = state.band.gather(image.clip(0).sum(dtype=float) for image in state.iterates.model)
        memory.flux = memory.flux or flux.tolist()
        falling &= (shares <= self.dark) & (flux <= self.growth * np.array(memory.flux))
        lowered = np.where(real, 1.0, np.where(falling, self.step * floors, floors).clip(min=1))
        state.level.floor = np.where(lowered < floors, lowered, state.level.floor).tolist()
        memory.floors, memory.falling = lowered.tolist(), (falling & (lowered > 1)).tolist()
        memory.rested = 0
        if real.any():
            state.level.headroom, state.level.settled = self.highest, 0
        if not (lowered > 1).any():
            state.record.acted.remove(self.name)
            state.record.restarts = 0

    def _forget(self, state: SolverState) -> None:
        """Undo what other remedies made of the pedestal, and hold them back."""
        record = state.record
        if "convex_start" in record.acted:
            state.start, state.start_floor = None, [1.0] * state.band.size
            record.acted.remove("convex_start")
        state.forget_inferred_sign()
        record.restarts = MOST_RESTARTS
        state.note(self.name)

    def _hold(self, state: SolverState) -> None:
        if self.memory.floors:
            state.level.floor = np.maximum(state.level.floor, self.memory.floors).tolist()

    def _shares(self, state: SolverState) -> Vector:
        """Return how much of each plane's rim is brighter than a tenth of the thermal level."""

        def share(k: int) -> float:
            plane = state.band.planes[k]
            response, observed = plane.operator.response, plane.operator.observed
            if response is None or observed is None or observed.all() or not observed.any():
                return 0.0
            rim = observed & (response < response[observed].min() + self.width)
            return float(np.mean(np.abs(state.iterates.estimate[k][rim]) > plane.noise / 10))

        return state.band.gather(map(share, range(len(state.band.planes))))
