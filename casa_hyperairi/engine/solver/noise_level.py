"""The noise level at which the prior works."""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.priors.prior import Schedule
from casa_hyperairi.engine.priors.schedule import cooled

NOISE_LIKE = 1.25
"""A residual up to this many times the measured noise is taken for noise."""
RAISED = 1.5
"""The least rise of the final level that is worth the faint sources which it costs."""
_SETTLING = 0.4
"""Iterations at the final level for each one of annealing, up to `_LONGEST` of them."""
_LONGEST = 20
"""Iterations, after which even a deep image gains little by settling."""


@dataclass
class NoiseLevel:
    """The level is `headroom` times `floor` times the heuristic noise.

    A denoiser moves a pixel by about one noise level an iteration, so at the final level it would
    need thousands of iterations to sharpen a bright source. Annealing therefore starts near the
    image's peak, and lowers `headroom` to 1.
    """

    headroom: float
    floor: list[float]
    """For each plane of the band: 1, unless the residual holds more than thermal noise."""
    age: int = 0
    """Iterations since the start."""
    settled: int = 0
    """Iterations since annealing ended."""

    @property
    def annealing(self) -> bool:
        return self.headroom > 1

    @property
    def raised(self) -> bool:
        """Whether the residual holds much more than thermal noise."""
        return bool(np.mean(self.floor) > RAISED)

    @property
    def factor(self) -> Vector:
        """The level over the heuristic noise, for each plane."""
        return np.array(self.floor, np.float64) * self.headroom

    def remaining(self, schedule: Schedule) -> int:
        """Return the iterations of annealing still to come."""
        steps = np.log(schedule.last_headroom / self.headroom) / np.log(schedule.cooling)
        return max(0, int(np.ceil(steps)))

    def unsettled(self, schedule: Schedule) -> int:
        """Return the iterations still due after annealing. A deep image needs more of them."""
        annealed = self.age - self.settled + self.remaining(schedule)
        least = max(schedule.least_settling, min(round(_SETTLING * annealed), _LONGEST))
        return max(0, least - self.settled)

    def lower_to(self, floor: float, schedule: Schedule) -> None:
        """Anneal on from the present final level to a lower one."""
        if (fall := self.floor[0] / floor) > 1:
            self.floor, self.settled = [floor] * len(self.floor), 0
            self.headroom = fall * schedule.last_headroom

    def advance(self, schedule: Schedule) -> None:
        """Move on one iteration."""
        self.age += 1
        self.settled = 0 if self.annealing else self.settled + 1
        self.headroom = cooled(self.headroom, schedule.cooling, schedule.last_headroom)
