"""Fitting with more even weights where a few baselines outweigh all the others."""

import logging
from dataclasses import dataclass

from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import RoundResult
from casa_hyperairi.engine.solver.stopping import UNFITTED

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class EvenWeights(Reviser):
    """Two dishes on one site of a VLBI array can hold nearly all the weight in one uv cell. The
    step that suits that cell then never fits the others. The PSF, the beam and the residual keep
    the weights that were asked for."""

    name = "even_weights"
    stages = ("checkup", "stopped", "diverged")
    dominant: float = 0.25
    """The share of the weights in one cell. Natural weights of a compact array put 1% there."""

    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        band = problem.band
        if problem.evened or not (result.misfit.rms > UNFITTED * band.rms).any():
            return None
        pixels = band.shape[0] * band.shape[1]
        # The top eigenvalue, over the number of pixels, is about the share of the densest cell.
        shares = band.gather(plane.operator.norm / pixels for plane in band.planes)
        if not band.has_visibilities or shares.max() < self.dominant:
            return None
        log.info("A few baselines outweigh the rest, so the fit takes more even weights.")
        return problem.afresh(evened=True)
