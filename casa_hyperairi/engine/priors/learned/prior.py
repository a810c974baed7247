"""The plug-and-play priors: HyperAIRI's sliding window of three planes, and AIRI's single plane."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask, Vector
from casa_hyperairi.engine.priors.learned.band_spectra import BandSpectra
from casa_hyperairi.engine.priors.learned.denoiser import (
    Denoiser,
    Hints,
    band_sampling,
    denoise_signed,
)
from casa_hyperairi.engine.priors.learned.inputs import CONTINUUM_LIMIT, LINE_LIMIT, Side
from casa_hyperairi.engine.priors.prior import PriorContext, Schedule, State
from casa_hyperairi.engine.priors.schedule import ANNEALING_DEGREE, last_headroom
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.terms.atlas import Atlas
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.stopwatch import Stopwatch

MOST_SHARED = 6
"""The most planes over which noise is assumed to average down."""
STEADY_LIMIT = 4 * CONTINUUM_LIMIT
"""A steady prior has no band-wide pull, so the limit on its neighbours' pull is higher."""
LEAST_SETTLING, MOST_SETTLING = 12, 100
"""Iterations after annealing. The least is the number after which training penalises motion."""
TOLERANCE = 6e-3
"""The relative change at which a run stops. The random flips keep it from falling to zero."""
TETHER = 0.3
"""`Schedule.tether` for a denoiser that was not trained to come to rest on such data."""


class LearnedPrior:
    """Couples the planes, and gives each to a denoiser.

    `threads(n)` is a context in which one call of the denoiser uses n threads. `signed` is an
    odd denoiser for planes that may be negative everywhere. A `steady` prior ends as the same map
    in every iteration, as convergence demands: its spectra freeze, and only the window couples its
    planes.
    """

    def __init__(
        self,
        band: Band,
        settings: PriorSettings,
        denoiser: Denoiser,
        stopwatch: Stopwatch,
        threads: Callable[[int], AbstractContextManager[Any]] = nullcontext,
        *,
        signed: Denoiser | None = None,
        steady: bool = False,
    ) -> None:
        self._signed, self._steady = signed, steady
        limit = STEADY_LIMIT if steady else CONTINUUM_LIMIT
        self._limit = limit if settings.continuum else LINE_LIMIT
        self._band, self._settings, self._stopwatch = band, settings, stopwatch
        self._denoiser, self._threads = denoiser, threads
        joint = settings.deconvolver == "hyperairi"
        built_in = settings.denoiser is None and settings.shelf is None
        self._tied = joint and band.size > 1 and settings.continuum
        lines = joint and band.size > 1 and not settings.continuum
        self.schedule = Schedule(
            last_headroom=last_headroom(ANNEALING_DEGREE),
            least_settling=LEAST_SETTLING,
            most_settling=MOST_SETTLING,
            tolerance=TOLERANCE,
            # The built-in networks hold their fixed points, but were not trained on lines.
            tether=0.0 if steady or (built_in and not lines) else TETHER,
            convex_start=built_in,
            takes_regions=settings.denoiser is None and not steady,
            checked_by="band" if joint and settings.continuum else "plane",
        )
        self._spectra = BandSpectra(band, settings, steady) if joint and band.size > 1 else None
        self._everywhere = Atlas.of_all(band.shape)
        self._sampling = band_sampling(band, self._tied)

    def __call__(self, noisy: Cube, context: PriorContext) -> Cube:
        band, denoised = self._band, self._band.zeros()
        below = above = None
        if self._spectra:
            with self._stopwatch("spectra"):
                self._spectra.update(noisy, context)
            below, above = band.borders(noisy)
        row = [below, *noisy, above]
        atlases = context.regions.planes if context.regions else [self._everywhere] * len(noisy)

        def denoise(k: int) -> None:
            atlas, index = atlases[k], band.mine.start + k
            sides = self._sides(row[k], row[k + 2], index, context.noise, atlas)
            signed = context.constraint.may_be_negative(k)
            if isinstance(signed, np.ndarray):
                signed = atlas.pack(signed) if signed[atlas.bounds].any() else False
            hints = self._hints(k, sides, context, atlas)
            page = self._denoise(atlas.pack(noisy[k]), float(context.noise[index]), hints, signed)
            atlas.unpack(page, denoised[k])

        with self._threads(band.threads_per_plane):
            band.map(denoise, [k for k, atlas in enumerate(atlases) if not atlas.empty])
        return denoised

    def _denoise(self, image: Image, sigma: float, hints: Hints, signed: Mask | bool) -> Image:
        given = image, sigma, hints
        with self._stopwatch("denoiser"):
            if signed is False:
                return self._denoiser(*given)
            if signed is True and self._signed:
                return self._signed(*given)
            return denoise_signed(self._denoiser, *given, signed, shield=not self._steady)

    def _hints(
        self, k: int, sides: tuple[Side | None, Side | None], context: PriorContext, atlas: Atlas
    ) -> Hints:
        band, settings, plane = self._band, self._settings, self._band.planes[k]
        return Hints(
            sides,
            limit=self._limit,
            peak=_peak(context.model[k][atlas.bounds]) or _peak(plane.dirty),
            headroom=context.headroom,
            sampling=self._sampling[band.mine.start + k],
            shared_noise=_shared_noise(band.size, context.floor) if self._tied else 1.0,
            symmetry=_symmetry(settings.seed, context.iteration, band.mine.start + k),
        )

    def _sides(
        self, below: Image | None, above: Image | None, index: int, noise: Vector, atlas: Atlas
    ) -> tuple[Side | None, Side | None]:
        """Describe the neighbours of plane `index` of the band."""
        lower = upper = None
        if self._spectra and below is not None:
            ratio = float(noise[index - 1] / noise[index])
            lower = Side(atlas.pack(below), self._spectra.gain(index - 1, atlas), ratio)
        if self._spectra and above is not None:
            ratio = float(noise[index + 1] / noise[index])
            upper = Side(atlas.pack(above), np.reciprocal(self._spectra.gain(index, atlas)), ratio)
        return lower, upper

    def state(self) -> State:
        return self._spectra.state() if self._spectra else State()

    def restore(self, state: State) -> None:
        if self._spectra:
            self._spectra.restore(state)


def _peak(image: Image) -> float:
    return max(float(image.max()), -float(image.min()))


def _symmetry(seed: int, iteration: int, plane: int) -> int:
    """Draw a flip and turn. Eight iterations use all eight, and neighbours use different ones."""
    return (_order(seed, iteration // 8)[iteration % 8] + 3 * plane) % 8


@lru_cache(1)
def _order(seed: int, turn: int) -> list[int]:
    return list(np.random.default_rng([seed, turn]).permutation(8).tolist())


def _shared_noise(planes: int, floor: float) -> float:
    """Return the noise of coupled planes over that of one.

    Thermal noise averages down over planes. What a residual holds beyond it is mostly common to
    them, and does not.
    """
    thermal = floor**-2
    return float(np.sqrt(1 - thermal + thermal / min(planes, MOST_SHARED)))
