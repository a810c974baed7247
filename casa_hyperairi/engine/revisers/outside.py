"""Finding bright sources beyond the edge of the image, so that their sidelobes go."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from casa_hyperairi.engine.image.components import direction_cosines, inside
from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.solver.problem import Problem, require_reach
from casa_hyperairi.engine.solver.run import RoundResult
from casa_hyperairi.engine.solver.safeguards.outside import FAINTEST, Leftover, sees_beyond
from casa_hyperairi.units import angle_text, flux_text

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OutsideSources(Reviser):
    """However small the residual is, the pixels may have imitated such a source, so the run begins
    again with it."""

    name = "outside"
    most: int = 12
    lesser: float = 0.3
    """Beside a negative model, what is below this share of a new source waits a round."""

    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        state, band = result.state, problem.band
        # Pixels of either sign can fit the sidelobes, and so leave no sign of them.
        suspected = state.constraint.signed is not False or result.unfitted
        if problem.polish or not (suspected and problem.window.whole and sees_beyond(band)):
            return None
        sources, inferred = state.data.sources, isinstance(state.constraint.signed, np.ndarray)
        left, before = Leftover(state, state.iterates.model), len(sources.positions)
        least = FAINTEST * float(((band.rms * problem.level) ** -2).sum()) ** -0.5
        for _ in range(self.most - (~inside(sources.positions, band.shape)).sum()):
            if (found := left.search()) is None or abs(found.flux) < least:
                break
            position, flux = left.home_in(found)
            mean = float(np.average(band.gather(flux), weights=band.rms**-2))
            if inside(position[None], band.shape)[0] or mean * np.sign(found.flux) < least:
                break
            # Negative pixels absorb part of a source, and what they leave looks like several.
            fresh = abs(sources.flux[:, before:]).max(initial=0)
            if inferred and abs(mean) < self.lesser * band.gather([fresh]).max():
                break
            sources = sources.with_points(position[None], flux[:, None])
            east, north, _ = direction_cosines(position[None], left.grid)[0]
            log.info(
                "A source of about %s lies outside the image, %s %s and %s %s of its centre. It is "
                "modelled as a point, so that its sidelobes go.",
                *(flux_text(mean), angle_text(abs(east)), "east" if east > 0 else "west"),
                *(angle_text(abs(north)), "north" if north > 0 else "south"),
            )
            require_reach(band, sources.positions)
        if len(sources.positions) == before:
            return None
        # Their sidelobes may have passed for negative sky, or for errors in the data.
        return replace(
            problem.positive(), start=None, sources=sources, validation=problem.given.validation
        )
