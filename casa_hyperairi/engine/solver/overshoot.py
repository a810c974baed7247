"""Holding back the long steps of annealing in a wide, sparsely sampled field.

There the exact operator can answer a widespread change of the model several times as strongly as
convolution does. Iterations that fit the convolved residual then overshoot, each major cycle makes
it worse, and the model fills with sidelobes. Changes of a few pixels do not overshoot, so the cure
is CLEAN's: keep what is no brighter than the error of the PSF out of the model.
"""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.priors.schedule import COOLING

HARMLESS = 1.2
"""The overshoot from which a threshold is set. It is in full force 1 above this."""
TOO_FAR = 1.5
"""The overshoot from which a plane is taken back to the best point on its way."""
STRENGTH = 0.5
"""The threshold in full force, over the rms by which the operators disagreed."""
MEMORY = 0.6
"""The share of its force that a threshold keeps at a major cycle that finds no overshoot."""


def share_to_keep(overshoot: float) -> float:
    """Return how much of its change a plane keeps: an exact line search, if it went too far."""
    return 1 / overshoot if overshoot > TOO_FAR else 1.0


@dataclass
class Restraint:
    """What the overshoots so far call for. Lists span the band."""

    force: list[float]
    """From 0 to 1."""
    error: list[float]
    """The rms by which the operators last disagreed, in Jy/beam."""

    def learn(self, overshoot: Vector, error: Vector) -> None:
        """Take in a major cycle."""
        force = np.maximum(MEMORY * np.array(self.force), (overshoot - HARMLESS).clip(0, 1))
        self.force, self.error = force.tolist(), error.tolist()

    def threshold(self, since: int) -> Vector:
        """Return what to take off the residual `since` iterations after that, in Jy/beam."""
        return np.asarray(STRENGTH * COOLING**since * np.multiply(self.force, self.error))
