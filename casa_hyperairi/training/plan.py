"""What a training run is asked to do."""

from dataclasses import dataclass
from typing import Literal

from casa_hyperairi.engine.priors.schedule import ANNEALING_DEGREE
from casa_hyperairi.errors import ParameterError

Stage = Literal["l1", "iteration", "jacobian"]
PEAKS = (1.0, 2e5)
"""The widest range of a training sky's peak over the noise."""


@dataclass(frozen=True)
class TrainingPlan:
    """The network, and the steps of each stage. The stages run in this order."""

    architecture: str = "compact"
    channels: int = 3
    sigma: float = 1e-4
    """The DnCNN's noise level, for skies of peak 1. The compact network spans every level."""
    l1_steps: int = 300
    """L1 loss on white noise."""
    iteration_steps: int = 0
    """Inside the iteration (see `episodes`)."""
    degree: int = ANNEALING_DEGREE
    """PSF convolutions in that iteration's forward step while it anneals."""
    jacobian_steps: int = 0
    """The loss of the stage before, plus the Jacobian regulariser."""
    kappa: float = 0.05
    """The weight of the Jacobian regulariser."""
    batch: int = 8
    learning_rate: float = 2e-3
    seed: int = 0
    least_peak: float = PEAKS[0]
    most_peak: float = PEAKS[1]
    """The range of a sky's peak over the noise, inside the iteration."""
    unrolled: int = 5
    """Iterations that one gradient passes through."""
    pool: int = 192
    """Problems under way. A short run needs few, or none would reach its end."""
    caution: float = 1.0
    """Multiplies the weight of flux on empty sky in the loss."""
    thrift: float = 0.0
    """The weight in the loss of broad flux in excess of the sky's. A shortfall costs less, so the
    network learns to drain what no baseline measures."""

    def __post_init__(self) -> None:
        counts = (self.l1_steps, self.iteration_steps, self.jacobian_steps)
        if min(counts) < 0 or sum(counts) == 0:
            raise ParameterError("No stage may have negative steps, and one must have some.")
        if self.iteration_steps and self.architecture == "dncnn":
            raise ParameterError(
                "--iteration-steps needs --architecture compact, signed or convex."
            )
        if self.architecture == "convex" and self.channels != 1:
            raise ParameterError("--architecture convex needs --channels 1. HyperAIRI can use it.")
        if not 0 < self.unrolled <= 100:
            raise ParameterError("--unrolled must be from 1 to 100.")
        if self.degree < 1:
            raise ParameterError("--degree must be 1 or more.")
        if not 0 < self.sigma < 1:
            raise ParameterError("--sigma is the noise for a peak of 1: give a value in (0, 1).")
        if not (0 < self.batch <= 64 and 0 < self.learning_rate < 1):
            raise ParameterError("Give a --batch from 1 to 64 and a --learning-rate in (0, 1).")
        if self.pool < self.batch:
            raise ParameterError("--pool must be at least --batch.")
        if not PEAKS[0] <= self.least_peak <= self.most_peak / 2 <= PEAKS[1] / 2:
            raise ParameterError(
                f"Give a --least-peak and a --most-peak from {PEAKS[0]:g} to {PEAKS[1]:g}, "
                "at least a factor of 2 apart."
            )
        weights = self.kappa, self.caution, self.thrift
        if self.seed < 0 or not all(0 <= x < float("inf") for x in weights):
            raise ParameterError("--seed, --kappa, --caution and --thrift must be zero or more.")

    @property
    def steps(self) -> int:
        return self.l1_steps + self.iteration_steps + self.jacobian_steps

    def stage(self, step: int) -> Stage:
        """Return the stage that a step, counted from 0, belongs to."""
        if step < self.l1_steps:
            return "l1"
        return "iteration" if step < self.l1_steps + self.iteration_steps else "jacobian"

    def rate(self, step: int) -> float:
        """Return the learning rate: a short warm-up, a plateau, then a linear fall."""
        falling = (self.steps - step) / (0.7 * self.steps) + 0.01
        return self.learning_rate * min(1.0, (step + 1) / min(100, self.steps), falling)
