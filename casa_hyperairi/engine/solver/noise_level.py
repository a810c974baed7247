"""The noise level at which the prior works: annealed, then following the residual."""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.priors.prior import Schedule
from casa_hyperairi.engine.priors.schedule import cooled

NOISE_LIKE = 1.25
"""A residual up to this many times the measured noise is taken for noise."""
RAISED = 1.5
"""The least rise of the final level that is worth the faint sources which it costs."""
REHEAT = 8.0
"""The headroom from which annealing starts again once the final level has been raised."""
PLAIN_PROBE = 300
"""Iterations after which a run without annealing looks at its residual."""


@dataclass
class NoiseLevel:
    """The level is `headroom` times `floor` times the heuristic noise.

    Calibration errors and sources outside the field leave more in the residual than thermal
    noise, and a prior at the thermal level fits that with false sources. A high level also leaves
    a residual of its own, though, so following the residual upwards could feed on itself. The
    floor is therefore raised only once, to what remains when the data are overfitted, and from
    then on it can only fall.
    """

    headroom: float
    floor: list[float]
    """For each plane of the band."""
    anneals: bool
    probed: bool = False
    age: int = 0
    """Iterations since the start."""
    settled: int = 0
    """Iterations since annealing ended or the floor was raised."""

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
        return max(
            0,
            int(np.ceil(np.log(schedule.last_headroom / self.headroom) / np.log(schedule.cooling))),
        )

    def advance(self, excess: Vector, schedule: Schedule) -> None:
        """Move on one iteration. `excess` is each plane's residual rms over its thermal rms."""
        self.age += 1
        self.settled = 0 if self.annealing else self.settled + 1
        self.headroom = cooled(self.headroom, schedule.cooling, schedule.last_headroom)
        wanted = np.maximum(1.0, excess * np.clip(excess / NOISE_LIKE**2, 1 / NOISE_LIKE, 1))
        if self.probed:
            if not self.annealing:
                self.floor = np.minimum(self.floor, wanted).tolist()
        elif self._overfitted(excess):
            self.probed, self.floor = True, wanted.tolist()
            if not self.raised:
                self.floor = np.where(wanted > RAISED, wanted, 1.0).tolist()
            elif self.anneals:
                self.headroom, self.settled = REHEAT, 0

    def _overfitted(self, excess: Vector) -> bool:
        if not self.anneals:
            return self.age >= PLAIN_PROBE
        return self.settled >= 8 or (self.age >= 30 and 4 * self.headroom < excess.min())
