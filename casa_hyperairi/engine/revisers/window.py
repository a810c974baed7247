"""Solving no more of a large image than holds emission.

The part that the dirty images point to is solved as an image of its own. The whole residual is
then made once, and searched. If it shows anything beyond the inset, the run begins again on a
larger one, or on the whole image.
"""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.engine.image.components import inside
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.problem import Given, Problem
from casa_hyperairi.engine.solver.run import RoundResult
from casa_hyperairi.engine.solver.safeguards.outside import FAINTEST
from casa_hyperairi.engine.solver.search import insets as search
from casa_hyperairi.engine.solver.search.detector import PSF_REACH, broad_noise
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.solver.stopping import depth_reached
from casa_hyperairi.engine.spectra.fit import noise_of_mean
from casa_hyperairi.engine.terms.atlas import TILE, lit_tiles, tile_totals, tiles_of_band
from casa_hyperairi.engine.terms.outliers import find_outlier

log = logging.getLogger(__name__)

_RIM = 2
"""Tiles. Emission this near the edge of an inset may go on beyond it."""
_HELD = 5.0
"""The flux, in sigma, from which a tile of the model holds emission."""
_SAMPLE_SIZE = 50_000
"""Visibilities, which show a source outside the image at little cost."""
_FINISHED = ("converged", "settled", "unfitted")


def takes_insets(prior: PriorSettings, settings: SolverSettings) -> bool:
    """Say whether the model will be zero away from emission, so that an inset loses nothing."""
    built_in = "sara" not in prior.deconvolver and prior.denoiser is None and prior.shelf is None
    return built_in and settings.accelerate and not settings.without & {"focus", "outside"}


def first_window(given: Given) -> Inset:
    """Return the part of the image that the dirty images and the start point to. Collective."""
    band, start = given.band, given.start
    beyond = start is not None and not inside(start.components.positions, band.shape).all()
    if beyond or not band.takes_insets:
        return Inset.of_all(band.shape)
    models = start.components.deposited(start.pixels) if start else None, given.guide
    known = lit_tiles(band, (image for model in models if model is not None for image in model))
    return _announced(search.inset_for(band, search.dirty_tiles(band, given.support, known)))


@dataclass(frozen=True)
class Window(Reviser):
    """An inset is widened once. If that does not serve either, the whole image is solved."""

    name = "window"
    stages = ("end",)
    essential = True

    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        if problem.window.whole or (wider := _wider(problem, result)) is None:
            return None
        log.info("The residual of the whole image calls for more pixels: beginning again.")
        window = Inset.of_all(wider.field) if problem.widened else _announced(wider)
        return problem.afresh(window=window, widened=True, descents=min(1, problem.descents))


def _announced(inset: Inset) -> Inset:
    if not inset.whole:
        log.info("Solving the %d x %d pixels from [%d, %d].", *inset.shape, *inset.corner)
    return inset


def _wider(problem: Problem, result: RoundResult) -> Inset | None:
    """Return a larger inset if this one does not serve."""
    (band, whole), small, inset = result.on_all_pixels, result.solution, problem.window
    levels = band.rms * small.noise / (band.noise * problem.settings.noisescale)
    pairs = zip(inset.cut(whole.residual), small.residual, strict=True)
    # Far from the centre of a wide field the sky curves otherwise than an inset supposes.
    wrong = (band.gather(abs(exact - own).max() for exact, own in pairs) > levels).any()
    if wrong or not _deep_enough(problem.given.settings, result):
        return Inset.of_all(inset.field)
    found = _emission(problem, result, levels)
    if (found & ~search.tiles_within(inset, _RIM)).any():
        return search.inset_for(band, found | search.tiles_within(inset))
    return Inset.of_all(inset.field) if _sees_outside(result) else None


def _deep_enough(settings: SolverSettings, result: RoundResult) -> bool:
    """Say whether a stop at `threshold` or `nsigma` holds for the whole image."""
    band, whole = result.on_all_pixels
    if whole.stop_reason not in ("threshold", "nsigma"):
        return True
    measure = settings.depth or partial(Misfit.of, band, whole.constraint)
    return bool(depth_reached(measure(whole.residual), settings))


def _emission(problem: Problem, result: RoundResult, levels: Vector) -> Mask:
    """Return the tiles in which the whole residual, or the model, shows any."""
    (band, whole), small, settings = result.on_all_pixels, result.solution, problem.settings
    psfs = (result.state.data.psf(k, PSF_REACH) for k in range(len(band.planes)))
    found = search.residual_tiles(
        band,
        list(whole.residual),
        levels * min(settings.noisescale, 1),
        band.gather(np.ravel([broad_noise(psf) for psf in psfs])).reshape(band.size, -1),
        problem.given.support,
        signed=settings.signed is not False,
        unfinished=small.stop_reason not in _FINISHED,
    )
    pairs = zip(small.whole(), levels[band.mine], strict=True)
    held = tiles_of_band(problem.band, [tile_totals(abs(x)) > _HELD * rms for x, rms in pairs])
    x, y = (low // TILE for low in problem.window.corner)
    found[x : x + held.shape[0], y : y + held.shape[1]] |= held
    return found


def _sees_outside(result: RoundResult) -> bool:
    """Say whether a source beyond the whole image may need modelling."""
    band, whole = result.on_all_pixels
    if not result.unfitted and whole.constraint.signed is False:
        return False
    k, flux = int(band.rms.argmin()) - band.mine.start, []
    if 0 <= k < len(band.planes):
        sample = band.terms[k].sample(whole.model[k], _SAMPLE_SIZE, whole.components.plane(k))
        found = find_outlier(sample, band.terms[k].grid, band.nthreads)
        flux = [abs(found.flux)] if found else []
    return bool((band.gather(flux) > FAINTEST * noise_of_mean(band.rms)).any())
