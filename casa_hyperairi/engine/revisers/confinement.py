"""Narrowing the support where sparse coverage lets many skies fit the data."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Mask
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur
from casa_hyperairi.engine.revisers.convex_start import is_sparse
from casa_hyperairi.engine.revisers.hidden import Curve, HiddenBaselines, Method
from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import RoundResult

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class WithinIntensity(Reviser):
    """With few antennas, polarised emission of either sign fits the data anywhere in the field,
    so it is kept to where there is Stokes I. With many it is left free, since its Stokes I may be
    resolved out."""

    name = "confinement"
    stages = ("checkup", "stopped")
    lit: float = 5.0
    """Sigma. Emission that is fainter in Stokes I has no polarisation that could be detected."""

    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        if problem.confined or problem.given.guide is None or not is_sparse(result):
            return None
        log.info("The coverage is sparse, so the model is kept to where there is Stokes I.")
        band, guide = problem.band, problem.window.cut(problem.given.guide)
        support = np.zeros((len(band.planes), *band.shape), bool)
        for k, plane in enumerate(band.planes):
            sigma, intensity = (
                plane.beam_pixels / FWHM_PER_SIGMA,
                guide[k * len(guide) // len(support)],
            )
            brightness = blur(abs(intensity), sigma / 2) * math.tau * sigma**2
            support[k] = brightness > self.lit * plane.rms
        return _within(problem, support)


@dataclass(frozen=True)
class WithoutGhosts(Reviser):
    """Even the convex prior can leave copies of a source on its strongest sidelobes. Islands of
    emission that lie on them stay only if hidden baselines are predicted better with them."""

    name = "confinement"
    stages = ("end",)
    outline: float = 0.01
    """The share of the smoothed model's peak at which islands are drawn."""
    sidelobe: float = 0.3
    """The share of its peak that the brightest island's dirty image must reach on a copy."""
    notable: float = 0.1
    """The share of the flux that the copies must hold to be worth the trial."""

    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        if problem.confined or not problem.convex or (kept := self._unsuspected(result)) is None:
            return None
        with problem.given.stopwatch("validation"):
            if not (hidden := HiddenBaselines(problem.band)).folds:
                return None
            free = replace(problem, sources=problem.outside_sources())
            confined, planes = _within(free, kept), np.ones(problem.band.size, bool)
            method, level = Method(convex=True, positive=True), np.array([problem.level.max()])
            curves = (hidden.curve(p, method, level, [planes]) for p in (confined, free))
            if Curve.first_of_the_best(np.vstack([curve.scores(planes) for curve in curves])):
                return None
        log.info("Hidden baselines show no need for emission on the main source's sidelobes.")
        return replace(confined.positive(), validation=problem.given.validation)

    def _unsuspected(self, result: RoundResult) -> Mask | None:
        """Return the pixels near islands that are no copies, if there are copies. Collective."""
        state, band = result.state, result.state.band
        beam = float(np.median(band.beam_pixels))
        model = band.total(lambda k: state.sky(k).whole())
        smooth = blur(model, beam / FWHM_PER_SIGMA / 2)
        islands, count = ndimage.label(smooth > self.outline * smooth.max())
        main = islands == islands.flat[smooth.argmax()]
        dirty = band.total(lambda k: state.data.convolve(k, model * main))
        numbers = np.arange(1, count + 1)
        suspect = ndimage.maximum(dirty, islands, numbers) > self.sidelobe * dirty.max()
        copies = np.isin(islands, numbers[suspect]) & ~main
        if not model[copies].sum() > self.notable * model.sum() > 0:
            return None
        return np.asarray(ndimage.distance_transform_edt((islands == 0) | copies) <= beam)


def _within(problem: Problem, support: Mask) -> Problem:
    band, old = problem.band, problem.constraint.support
    support = np.broadcast_to(support, (len(band.planes), *band.shape))
    constraint = replace(problem.constraint, support=support if old is None else support & old)
    return replace(problem, constraint=constraint, confined=True)
