"""Starting a learned prior from the convex prior's image, where it would lose its own way."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from casa_hyperairi.arrays import Cube
from casa_hyperairi.engine.image.sums import robust_rms
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.safeguards.safeguard import (
    MOST_RESTARTS,
    Iteration,
    Safeguard,
    is_checkup,
)
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.terms.band import Band

log = logging.getLogger(__name__)

SolveConvex: TypeAlias = Callable[[SolverState], SolverState]

MOST_PIXELS = 2**23
"""Of a cube. The convex prior needs three times the memory, and five times the iterations."""
SPARSE = 0.037
"""The robust rms of the PSF, over its peak, from which coverage counts as sparse."""


def sidelobe_level(band: Band, psfs: Callable[[int], np.ndarray]) -> float:
    """Return the least robust rms among the planes' PSFs. Collective."""
    return float(band.gather(robust_rms(psfs(k)) for k in range(len(band.planes))).min())


@dataclass(frozen=True)
class ConvexStart(Safeguard):
    """With few antennas, many skies fit the data. A network sees only its surroundings, and keeps
    the sidelobes of the first iterations as sources. A convex prior weighs the whole image, and
    finds the sparsest. So such data, and any that the network has left mostly unexplained, are
    solved with SARA, and the network only polishes that."""

    name = "convex_start"
    solve: SolveConvex
    """Returns the finished state of the convex prior on the same data."""
    unexplained: float = 0.3
    """The residual's rms over the dirty image's from which the network has failed."""
    hold: float = 0.3
    """The share by which each of the network's results is then drawn back to that image."""

    def start(self, state: SolverState) -> None:
        if self.name in state.record.acted:
            state.level.headroom = 1.0

    def after_denoiser(self, state: SolverState, model: Cube) -> None:
        if self.name in state.record.acted:
            for plane, anchor in zip(model, state.data.anchor, strict=True):
                plane += self.hold * (anchor - plane)

    def after_iteration(self, state: SolverState, done: Iteration) -> bool:
        band, record = state.band, state.record
        if {self.name, "rim"} & set(record.acted) or not is_checkup(state, done):
            return False
        reason = self._reason(state, done)
        if band.size * band.shape[0] * band.shape[1] > MOST_PIXELS:
            if reason:
                log.warning(
                    "%s, and may give false sources. Check with deconvolver='usara'.", reason
                )
            return False
        if not reason:
            return False
        log.info("%s, so the image is first found with the convex prior, SARA.", reason)
        convex = self.solve(state)
        state.start, state.start_floor = convex.iterates.estimate, convex.level.floor
        state.data.sources, state.constraint = convex.data.sources, convex.constraint
        for name in (*convex.record.acted, self.name):
            state.note(name)
        record.restarts = MOST_RESTARTS
        return True

    def _reason(self, state: SolverState, done: Iteration) -> str:
        band = state.band
        dirty = Misfit.of(band, state.constraint, np.array([p.dirty for p in band.planes])).rms
        if np.max(dirty / band.rms) < 2:
            return ""
        if sidelobe_level(band, state.data.psf) > SPARSE:
            return "The coverage is sparse"
        left = done.misfit.rms
        failed = np.mean((left > self.unexplained * dirty) & (left > 3 * band.rms)) > 0.5
        return "The network has not fitted the data" if failed else ""
