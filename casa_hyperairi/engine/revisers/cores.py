"""Freeing the pixels of bright cores that the iteration cannot fit."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.image.squares import cut_out
from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.solver.noise_level import NOISE_LIKE
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import RoundResult
from casa_hyperairi.engine.solver.search.peaks import Snapshot, compact_peaks
from casa_hyperairi.engine.solver.sources.core_fit import CoreModes, stiffness_for
from casa_hyperairi.engine.solver.sources.source_fit import refine_sources
from casa_hyperairi.engine.solver.state import SolverState

log = logging.getLogger(__name__)

_SAMPLE_SIZE = 2000
"""Visibilities, besides those of the shortest baselines, which show the most flux."""


@dataclass(frozen=True)
class Cores(Reviser):
    """A core that is double or barely resolved is neither a point nor easy for pixels. Where the
    residual gathers round a bright peak, its pixels leave the prior and are solved for directly.

    Without short baselines pixels can imitate such a core, by ripples on a pedestal that no
    baseline measures, and leave no residual. So a peak that stands on one is taken too.
    """

    name = "cores"
    faintest: float = 100.0
    """The peak over the residual's rms."""
    above_errors: float = 15.0
    """The same over the noise that the errors of the visibilities give an image."""
    prior_shares: tuple[float, ...] = (1e-3, 3e-3, 1e-2, 3e-2)
    """How wrong its middle pixels may be, as a share of its flux. The data choose among these."""
    evidence: float = 15.0
    """The logarithm of the odds by which they must prefer a core to none."""
    psf_error: float = 0.03
    """How far the convolution may be from the true PSF at a core, whose fit amplifies that."""
    most: int = 50
    unmeasured: float = 0.1
    """The share of the model's flux, beyond what any baseline shows, that counts as a pedestal."""
    dominant: float = 0.3
    """The share of what the baselines do show that four pixels of such a core must hold."""

    def _measured_flux(self, state: SolverState, total: float) -> float | None:
        """Return the most that a baseline shows of the model, if it may stand on a pedestal."""
        band = state.band
        peak = float(band.gather(plane.dirty.max() for plane in band.planes).mean())
        if peak < self.faintest * band.rms.mean() or total < (1 + self.unmeasured) * peak:
            return None

        def figures(k: int) -> tuple[float, float]:
            plane, sky = band.planes[k], state.sky(k)
            flux = float(sky.whole().sum(dtype=np.float64))
            if plane.term is None or plane.dish or plane.operator.response is not None:
                return flux, flux
            return flux, abs(plane.term.sample(sky.pixels, _SAMPLE_SIZE, sky.points).model).max()

        middle = band.size // 2 - band.mine.start
        flux, shown = band.gather(figures(middle) if 0 <= middle < len(band.planes) else ())
        hidden = shown < (1 - self.unmeasured) * flux and peak > self.dominant * shown
        return float(shown) if hidden else None

    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        state, band, side = result.state, problem.band, problem.sources.side
        # Pixels so much finer than the beam hold any source, and a square would cut through it.
        fits = min(band.shape) >= 2 * side and band.beam_pixels.min() <= side
        if problem.retreats or problem.polish or not fits:
            return None
        shown = self._measured_flux(state, result.flux)
        if not ((result.unfitted or shown is not None) and self._adopts(result, shown)):
            return None
        # With no pedestal, and noise everywhere else, the rest of the model has imitated nothing.
        local = shown is None and np.max(result.misfit.robust_rms / band.rms) < NOISE_LIKE
        found: dict[str, Any] = {"constraint": state.constraint, "sources": state.data.sources}
        return replace(problem, start=None, onward=state.iterates.model if local else None, **found)

    def _adopts(self, result: RoundResult, shown: float | None) -> bool:
        """Move new cores out of the pixels of a round, which is then over. Say if there are any."""
        state, unfitted = result.state, result.unfitted
        band, data, sources = state.band, state.data, state.data.sources
        now, whole = Snapshot.of(state), band.zeros()
        for k, model in enumerate(state.iterates.model):
            whole[k] = sources.whole(k, model)
        before = len(sources.corners)
        # Pixels that have fitted errors leave a residual far below them, and ghosts far above it.
        errors = (result.excess * band.rms)[band.mine] * self.above_errors / self.faintest
        judged = replace(now, rms=np.maximum(now.rms, errors))
        peaks = compact_peaks(state, whole, judged, self.faintest)[: self.most - before]
        for peak in peaks[_psf_error(state, peaks) < self.psf_error]:
            side = sources.side
            corner = (np.rint(peak).astype(np.intp) - side // 2).clip(
                0, np.subtract(band.shape, side)
            )
            if (abs(data.sources.corners - corner) <= side // 2).all(axis=1).any():
                continue
            square = np.s_[:, corner[0] : corner[0] + side, corner[1] : corner[1] + side]
            flux = abs(whole[square].sum(axis=(1, 2), dtype=np.float64))
            odds = [
                _evidence(state, now, now.residual[square], share * flux)
                for share in self.prior_shares
            ]
            if unfitted and max(odds) > self.evidence:
                _adopt(state, corner, self.prior_shares[int(np.argmax(odds))] * flux)
            elif shown is not None:
                free = [_brightest_four(image) for image in state.iterates.model[square]]
                if band.gather(free).mean() > self.dominant * shown:
                    _adopt(state, corner, self.prior_shares[-1] * flux)
        if len(data.sources.corners) == before:
            return False
        refine_sources(state, lambda k: state.iterates.model[k])
        log.info("Fitting the pixels of %d bright core(s) directly.", len(data.sources.corners))
        return True


def _brightest_four(square: Image) -> float:
    rows = square[1:] + square[:-1]
    return float((rows[:, 1:] + rows[:, :-1]).max())


def _psf_error(state: SolverState, peaks: Vector) -> Vector:
    """Return how far convolution errs round a unit point at each peak, if the field is wide."""
    band, centres = state.band, np.rint(peaks).astype(np.intp)
    if not (state.data.wide and len(peaks)):
        return np.zeros(len(peaks))

    def error(k: int) -> Vector:
        plane, points = band.planes[k], np.zeros(band.shape, np.float32)
        points[tuple(centres.T)] = flux = abs(plane.dirty).max()
        exact = plane.dirty - plane.operator.exact_residual(points, band.threads_per_plane)
        squares = cut_out(
            exact - state.data.convolve(k, points), centres, state.data.sources.side // 4
        )
        return np.asarray(abs(squares).max(axis=(1, 2)) / flux)

    errors = band.gather(np.ravel(band.map(error, range(len(band.planes)))))
    return np.asarray(errors.reshape(band.size, -1).max(axis=0))


def _evidence(state: SolverState, now: Snapshot, squares: Cube, prior_sigma: Vector) -> float:
    """Return the log of how much likelier these residuals are with a core than with noise alone."""
    terms = []
    for k, square in enumerate(squares):
        modes, stiffness = CoreModes.of(state, k), stiffness_for(now.rms[k], prior_sigma[k])
        found = modes.project(square.ravel() * modes.freedom) / now.rms[k]
        terms.append(
            np.sum(found**2 / (modes.values + stiffness) - np.log1p(modes.values / stiffness))
        )
    return float(state.band.gather(terms).sum()) / 2


def _adopt(state: SolverState, corner: np.ndarray, prior_sigma: Vector) -> None:
    """Move all that stands above the rim of a square of the model into a new core."""
    sources, side = state.data.sources, state.data.sources.side
    square = np.s_[corner[0] : corner[0] + side, corner[1] : corner[1] + side]
    offsets = np.indices((side, side)) - side // 2
    taper = np.sin(np.pi * (1 - np.hypot(*offsets) / (side / 2)).clip(0, 0.5)) ** 2
    first = np.zeros((len(prior_sigma), 1, side, side))
    for k, model in enumerate(state.iterates.model):
        rim = np.median(model[square][taper < 0.1])
        first[k, 0] = taper * (model[square] - np.clip(model[square], -abs(rim), abs(rim)))
        model[square] -= first[k, 0]
        state.iterates.overwrite(k, model)
    state.data.sources = replace(
        sources,
        corners=np.vstack([sources.corners, corner]),
        prior_sigma=np.hstack([sources.prior_sigma, prior_sigma[:, None]]),
        first=np.hstack([sources.first, first]),
        cores=np.hstack([sources.cores, first]),
    )
