"""Finding the islands of the model that noise alone would explain.

Annealing's long steps let in peaks of the noise and of sidelobes. On a large or sparsely sampled
field such a peak is many times the noise of a pixel, so a denoiser takes it for a source and keeps
it. Only the data can tell that it is not significant.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Cube, Image, Mask, Vector
from casa_hyperairi.engine.measurement.band import Band
from casa_hyperairi.engine.solver.data_term import DataTerm
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Safeguard
from casa_hyperairi.engine.solver.state import SolverState

SUSPECT = 1.5
"""Islands up to this many times the threshold are tested against the data."""


@dataclass(frozen=True)
class Islands(Safeguard):
    """Clears the connected patches of the model that the data do not detect."""

    name = "islands"
    joint: bool
    """The whole band judges each island, and not each plane its own."""
    clearings: tuple[int, ...] = (1, 6, 12)
    """Iterations after annealing."""

    def after_iteration(self, state: SolverState, done: Iteration) -> bool:
        band, model = state.band, state.iterates.model
        if state.level.settled in self.clearings:
            rms = (band.rms * state.noise / band.noise)[band.mine]
            test, planes = MatchedFilter(band, state.data, model, rms), range(len(model))
            if self.joint:
                found = [test.false_in_band()] * len(planes)
            else:
                found = band.map(test.false_in_plane, planes)
            if band.anywhere(found):
                state.note(self.name)
            for k, false in enumerate(found):
                state.iterates.overwrite(k, 0.0, false)
        return False


@dataclass(frozen=True)
class MatchedFilter:
    """Judges connected patches of `model`. `rms` is the noise of each of my planes, in Jy/beam."""

    band: Band
    data: DataTerm
    model: Cube
    rms: Vector

    def false_in_band(self) -> Mask:
        """Return the pixels whose islands all planes together do not detect. Collective."""
        band = self.band

        def total(find: Callable[[int], Vector], length: int) -> Vector:
            sums = np.zeros(length)
            # Single-precision terms give the same sum however planes are dealt to ranks.
            for part in band.map(find, range(len(self.model))):
                sums += part.astype(np.float32)
            return band.comm.sum(sums)

        lit = band.comm.sum(np.asarray(self.model.any(axis=0)))
        return self._false(lit, float(band.beam_pixels.min()), total)

    def false_in_plane(self, k: int) -> Mask:
        """Return the pixels whose islands my plane `k` does not detect."""
        beam = self.band.planes[k].beam_pixels
        return self._false(self.model[k] != 0, beam, lambda find, _: find(k))

    def _false(
        self, lit: Mask, beam: float, total: Callable[[Callable[[int], Vector], int], Vector]
    ) -> Mask:
        """Apply a matched filter to what is left of the data once the sure islands are taken off.

        Its noise is found with a Gaussian beam. That is too low for a broad island under a broad
        PSF, which errs on the side of keeping the island.
        """
        labels, count = ndimage.label(lit)
        # The highest peak that noise is likely to reach anywhere in the field.
        threshold = math.sqrt(2 * math.log(max(lit.size / beam**2, 2)))

        def match(k: int, image: Image) -> Vector:
            products = self.model[k][lit] * (image[lit] / self.rms[k] ** 2)
            return np.asarray(np.bincount(labels[lit], products, count + 1), float)

        spread = np.sqrt(abs(total(lambda k: match(k, self._blurred(k)), count + 1)))
        suspect = (spread > 0) & (spread < SUSPECT * threshold)
        if not suspect.any():
            return np.zeros_like(lit)
        sure = ~suspect[labels]
        signal = total(lambda k: match(k, self.data.residual(k, self.model[k] * sure)), count + 1)
        return np.asarray((suspect & (signal < threshold * spread))[labels])

    def _blurred(self, k: int) -> Image:
        sigma = self.band.planes[k].beam_pixels / 2.355
        smooth = ndimage.gaussian_filter(self.model[k], sigma, mode="constant", truncate=3.0)
        return np.asarray(smooth * (2 * math.pi * sigma**2))
