"""Beginning again with shorter steps when the iteration has run away."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import RoundResult
from casa_hyperairi.errors import HyperAiriError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Retreat(Reviser):
    """Cores go back to the pixels, since what no prior holds may be what ran away."""

    name = "divergence"
    stages = ("diverged",)
    essential = True
    most: int = 3
    """Steps of an eighth are stable with any denoiser that is of use."""

    def __call__(self, problem: Problem, result: RoundResult) -> Problem:
        if problem.retreats == self.most:
            raise HyperAiriError(
                f"The iteration diverged {self.most + 1} times, even with short steps. If "
                "shelf names your own denoisers, they are not stable on these data: leave shelf "
                "empty, raise noisescale, or use deconvolver='hyperusara'."
            )
        log.warning(
            "Iteration %d diverged; starting again with shorter steps and less momentum.",
            result.state.record.iteration,
        )
        sources, start = problem.sources, problem.start
        if start is not None:
            start = np.array([sources.with_cores(*pair) for pair in enumerate(start)]).reshape(
                start.shape
            )
        return replace(
            problem, start=start, sources=sources.without_cores(), retreats=problem.retreats + 1
        )
