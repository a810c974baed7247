"""The two ways to iterate: the paper's, and the accelerated one."""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.priors.prior import Schedule
from casa_hyperairi.engine.priors.schedule import momentum
from casa_hyperairi.engine.solver.noise_level import NoiseLevel
from casa_hyperairi.engine.solver.step import StepSizes

PLAIN_ITERATIONS = 3000
"""The cap in the authors' code."""


@dataclass(frozen=True)
class Recipe:
    """All that `accelerate` decides, but for the safeguards."""

    anneals: bool
    step: Vector
    """For every plane of the band."""
    momentum: float
    degrees: tuple[int, int]
    """Of the forward step, while annealing and afterwards."""
    averaged: int
    """Once annealing ends, the estimate is a running mean of up to this many iterates, which
    removes the jitter of random flips and turns."""
    tolerance: float
    most_settling: int

    @classmethod
    def plain(cls, norms: Vector) -> "Recipe":
        """Return the paper's: one step of 1.98 / L, at the final noise level throughout."""
        step = np.full(len(norms), 1.98 / norms.max())
        return cls(False, step, 0.0, (1, 1), 1, 1e-5, PLAIN_ITERATIONS)

    @classmethod
    def accelerated(cls, norms: Vector, schedule: Schedule) -> "Recipe":
        """Return annealing with Chebyshev steps and Nesterov's momentum, as suits a prior."""
        degrees = schedule.annealing_degree, schedule.settling_degree
        stops = schedule.tolerance, schedule.most_settling
        return cls(True, schedule.step / norms, schedule.momentum, degrees, 8, *stops)

    def sizes(self, level: NoiseLevel, retreats: int) -> StepSizes:
        """Each retreat halves the step and quarters the momentum."""
        push, caution = float(momentum(np.array(level.age), self.momentum)), 0.5**retreats
        degree = self.degrees[0 if level.annealing else 1]
        return StepSizes(caution**2 * push, degree, caution * self.step)
