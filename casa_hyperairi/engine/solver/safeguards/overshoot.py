"""Holding back the long steps of annealing in a wide, sparsely sampled field.

There the exact operator can answer a widespread change of the model several times as strongly as
convolution does. Iterations that fit the convolved residual then overshoot, each major cycle makes
it worse, and the model fills with sidelobes. Changes of a few pixels do not overshoot, so the cure
is CLEAN's: keep what is no brighter than the error of the PSF out of the model. If annealing still
outruns the residual, the noise level waits for it, in short steps.
"""

from dataclasses import dataclass, field

import numpy as np

from casa_hyperairi.arrays import Cube, Vector
from casa_hyperairi.engine.image.sums import dot
from casa_hyperairi.engine.solver.data_term import Correction
from casa_hyperairi.engine.solver.noise_level import RAISED
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Safeguard, is_stuck
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.step import StepSizes


@dataclass
class _Restraint:
    """Lists span the band, or are empty before the first major cycle."""

    force: list[float] = field(default_factory=list)
    """From 0 to 1."""
    error: list[float] = field(default_factory=list)
    """The rms by which the operators last disagreed, in Jy/beam."""
    goal: list[float] = field(default_factory=list)
    """The final noise level, while the present one follows the residual."""
    followed: list[float] = field(default_factory=list)
    """The mean level in each iteration that has followed it."""


@dataclass(frozen=True)
class Overshoot(Safeguard):
    """The overshoot is the exact operator's response to a change, over that of convolution."""

    name = "overshoot"
    harmless: float = 1.2
    """The overshoot from which a threshold is set. It is in full force 1 above this."""
    too_far: float = 1.5
    """The overshoot from which a plane is taken back, by an exact line search."""
    strength: float = 0.5
    """The threshold in full force, over the rms by which the operators disagreed."""
    lasting: float = 0.6
    """The share of its force that a threshold keeps at a major cycle that finds no overshoot."""
    reheat: float = 8.0
    """Times the residual's level. Annealing from there clears the sidelobes out of the model."""
    patience: tuple[int, float] = (24, 0.9)
    """In so many iterations the residual must fall to this share, or it holds the data's errors."""
    memory: _Restraint = field(default_factory=_Restraint)

    def before_denoiser(self, state: SolverState, noisy: Cube, sizes: StepSizes) -> None:
        if not (state.level.annealing and any(self.memory.force)):
            return
        fading = state.schedule.cooling ** (state.record.iteration - state.data.cycles.iteration)
        threshold = self.strength * fading * np.multiply(self.memory.force, self.memory.error)
        for k, cut in enumerate((threshold * sizes.gamma)[state.band.mine].tolist()):
            signed = state.constraint.may_be_negative(k)
            noisy[k] -= np.where(signed, noisy[k].clip(-cut, cut), np.float32(cut))

    def after_iteration(self, state: SolverState, done: Iteration) -> None:
        level, memory = state.level, self.memory
        excess = done.misfit.robust_rms / state.band.rms
        if memory.goal and not level.annealing:
            self._follow(state, excess)
        elif any(memory.force) and not (memory.goal or memory.followed) and is_stuck(state, done):
            memory.goal, level.floor = level.floor, excess.tolist()
            level.headroom, level.settled = self.reheat, 0

    def _follow(self, state: SolverState, excess: Vector) -> None:
        level, memory, (span, share) = state.level, self.memory, self.patience
        level.floor, level.settled = np.clip(excess, memory.goal, level.floor).tolist(), 0
        memory.followed = [*memory.followed[-span:], float(np.mean(level.floor))]
        stalled = len(memory.followed) > span and memory.followed[-1] > share * memory.followed[0]
        if (left := float(np.max(np.divide(level.floor, memory.goal)))) < RAISED or stalled:
            level.headroom, level.floor, memory.goal = left, memory.goal, []

    def before_anchoring(self, state: SolverState, correction: Correction) -> None:
        band, overshoot = state.band, np.ones(state.band.size)
        if state.data.wide and state.level.annealing:
            planes = range(len(band.planes))
            overshoot = band.gather(band.map(lambda k: self._judge(state, correction, k), planes))
        lasting = self.lasting * np.array(self.memory.force or 0.0)
        self.memory.force = np.maximum(lasting, (overshoot - self.harmless).clip(0, 1)).tolist()
        if any(self.memory.force):
            state.note(self.name)
        self.memory.error = band.gather(error.std() for error in correction.error).tolist()

    def _judge(self, state: SolverState, correction: Correction, k: int) -> float:
        """Return the overshoot of my plane `k`, and take it back if it went too far."""
        data, estimate = state.data, state.iterates.estimate[k]
        change = data.change(k, estimate)
        expected = dot(change, data.convolve(k, change))
        overshoot = 1 - dot(change, correction.error[k]) / expected if expected > 0 else 1.0
        if overshoot > self.too_far:
            share = 1 / overshoot
            state.iterates.overwrite(k, (1 - share) * data.anchor[k] + share * estimate)
            correction.residual[k] = data.exact_plane(k, estimate)
            correction.error[k] = correction.residual[k] - data.residual(k, estimate)
        return overshoot
