"""Starting a learned prior from the convex prior's image, where it would lose its own way."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.data.pieces import antennas_of
from casa_hyperairi.engine.image.sums import robust_rms
from casa_hyperairi.engine.revisers.hidden import Baselines, baselines_by_length
from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import RoundResult
from casa_hyperairi.engine.solver.stopping import UNFITTED

log = logging.getLogger(__name__)

MOST_PIXELS = 2**23
"""Of a cube. The convex prior needs three times the memory, and five times the iterations."""
SPARSE = 0.037
"""The robust rms of the PSF, over its peak, from which coverage counts as sparse."""
_MANY = 66
"""Baselines, which twelve antennas give. With so many the network alone does better on held-out
skies, even where a small field or a short track leaves the PSF's rms high."""
_LEAST_SIGNAL = 2.0
"""The dirty image's rms over the noise, below which it has no sidelobes to mistake."""


@dataclass(frozen=True)
class ConvexStart(Reviser):
    """With few antennas, many skies fit the data. A network sees only its surroundings, and keeps
    the sidelobes of the first iterations as sources. A convex prior weighs the whole image, and
    finds the sparsest. So such data, and any that the network has left mostly unexplained, are
    solved with SARA, and the network only polishes that."""

    name = "convex_start"
    stages = ("checkup", "end")
    essential = True
    unexplained: float = 0.3
    """The residual's rms over the dirty image's from which the network has failed."""

    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        state, band = result.state, problem.band
        if result.stage == "end":
            return self._polishing(problem, result) if problem.convex else None
        suits = state.schedule.convex_start and problem.settings.accelerate
        chosen = problem.validation and problem.validation.tried
        if problem.polish or chosen or not suits or not (reason := self._reason(result)):
            return None
        if band.size * band.shape[0] * band.shape[1] > MOST_PIXELS:
            log.warning("%s, and may give false sources. Check with deconvolver='usara'.", reason)
            return None
        log.info("%s, so the image is first found with the convex prior, SARA.", reason)
        return replace(
            problem.positive(), convex=True, start=None, sources=problem.outside_sources()
        )

    def _polishing(self, problem: Problem, result: RoundResult) -> Problem:
        state = result.state
        found = replace(problem, start=state.iterates.estimate, sources=state.data.sources)
        return replace(found, convex=False, polish=True, constraint=state.constraint)

    def _reason(self, result: RoundResult) -> str:
        if is_sparse(result):
            return "The coverage is sparse"
        left, thermal = result.misfit.rms, result.state.band.rms
        failed = (left > self.unexplained * _dirty_rms(result)) & (left > UNFITTED * thermal)
        return "The network has not fitted the data" if failed.mean() > 0.5 else ""


def is_sparse(result: RoundResult) -> bool:
    """Say whether there is a source, and sidelobes that could be taken for others. Collective."""
    data, band = result.state.data, result.state.band
    if np.max(_dirty_rms(result) / band.rms) < _LEAST_SIGNAL:
        return False
    sidelobes = band.gather(robust_rms(data.psf(k)) for k in range(len(band.planes))).min()
    return bool(sidelobes > SPARSE) and largest_array(baselines_by_length(band)) < _MANY


def largest_array(baselines: Baselines) -> int:
    """Return how many baselines the largest set of joined antennas has. Each MeasurementSet numbers
    its own antennas, and several nights of a small array are still a small array."""
    from scipy.sparse import coo_array, csgraph

    if not baselines.size:
        return 0
    antennas, ends = np.unique(np.concatenate(antennas_of(baselines)), return_inverse=True)
    first, second = ends.reshape(2, -1)
    links = coo_array((np.ones(len(first)), (first, second)), (len(antennas),) * 2)
    return int(np.bincount(csgraph.connected_components(links, directed=False)[1][first]).max())


def _dirty_rms(result: RoundResult) -> Vector:
    band = result.state.band
    return Misfit.of(band, result.state.constraint, [plane.dirty for plane in band.planes]).rms
