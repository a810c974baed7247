"""signed='auto': letting the sky be negative where the data clearly demand it."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.measurement.sums import robust_rms
from casa_hyperairi.engine.solver.noise_level import RAISED
from casa_hyperairi.engine.solver.peaks import Snapshot
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Remedy
from casa_hyperairi.engine.solver.state import SolverState

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _View:
    observed: Mask | None
    beam: float
    broad_noise: float


@dataclass(frozen=True)
class NegativeSky(Remedy):
    """A non-negative model leaves absorption in the residual, as a hollow. One that is deeper than
    chance allows, at the beam or on three times its scale, may from then on be negative."""

    name = "negative"
    only_when_unfitted = False
    joint: bool
    """The band's mean is searched as well as each plane."""
    margin: float = 1.5
    """How far, in sigma, a hollow must be below the deepest that noise is likely to make."""
    artefacts: tuple[float, float] = (0.02, 15.0)
    """A residual above the noise may be of calibration errors. Their hollows reach at most this
    share of the dirty image's peak, and this many sigma."""
    rim: float = 1.5
    """The depth in sigma out to which a hollow reaches."""

    def start(self, state: SolverState) -> None:
        """Before there is a model, a hollow may be a sidelobe, unless no peak is as high."""
        if state.record.iteration == 0:
            self._search(state, lead=1.2)

    def mend(self, state: SolverState, done: Iteration) -> bool:
        return self._search(state, lead=0.0)

    def _search(self, state: SolverState, lead: float) -> bool:
        band, now = state.band, Snapshot.of(state)
        beams = band.shape[0] * band.shape[1] / float(band.beam_pixels.min()) ** 2
        depth = math.sqrt(2 * math.log(max(band.size * beams, 1000))) + self.margin

        def hollows(k: int) -> Mask:
            plane = band.planes[k]
            image = now.residual[k] / np.float32(now.rms[k])
            view = _View(plane.operator.observed, plane.beam_pixels, _broad_noise(state, k))
            return self._hollows(image, view, max(depth, self._doubt(state, now, k)), lead)

        planes = range(len(band.planes))
        found = np.reshape(band.map(hollows, planes), now.residual.shape) > 0
        if self.joint and band.size > 1:
            mean, noise = _mean(state, now), band.gather(_broad_noise(state, k) for k in planes)
            view = _View(mean != 0, float(band.beam_pixels.mean()), float(noise.mean()))
            doubt = band.gather(self._doubt(state, now, k) for k in planes).max()
            found |= self._hollows(mean, view, max(depth, doubt), lead)
        signed = np.broadcast_to(state.constraint.signed, found.shape)
        found &= ~signed if state.constraint.support is None else ~signed & state.constraint.support
        if not band.anywhere(found):
            return False
        # The wings of a line are too shallow to be found by themselves.
        below, above = band.borders(found.astype(np.float32))
        row, signed = [below, *found, above], signed.copy()
        for k, sides in enumerate(zip(row, row[2:], strict=False)):
            for near in (found[k], *sides):
                signed[k] |= False if near is None else near > 0
        state.constraint = replace(state.constraint, signed=signed)
        state.note(self.name)
        count = int(band.gather(plane.any() for plane in signed).sum())
        log.info("The data demand negative brightness; it is allowed in %d plane(s).", count)
        return True

    def _doubt(self, state: SolverState, now: Snapshot, k: int) -> float:
        """Return the depth in sigma that calibration errors could reach, if there are any."""
        plane = state.band.planes[k]
        if now.rms[k] < RAISED * plane.rms:
            return 0.0
        return min(
            self.artefacts[0] * float(abs(plane.dirty).max() / now.rms[k]), self.artefacts[1]
        )

    def _hollows(self, image: Image, view: _View, depth: float, lead: float) -> Mask:
        """Search an image that is in units of its rms."""
        found = np.zeros(image.shape, bool)
        if -image.min() <= lead * image.max():
            return found
        broad = _broadened(image, view.beam)
        spread = robust_rms(broad if view.observed is None else broad[view.observed])
        for seen in (image, broad / max(spread, view.broad_noise)):
            if seen.min() < -depth:
                labels = ndimage.label(seen < -self.rim)[0]
                found |= np.isin(labels, np.unique(labels[seen < -depth]))
        return ndimage.distance_transform_edt(~found) <= view.beam if found.any() else found


def _broadened(image: Image, beam: float) -> Image:
    return np.asarray(ndimage.gaussian_filter(image, 3 * beam / 2.355, mode="constant", truncate=3))


def _broad_noise(state: SolverState, k: int) -> float:
    """Return the share of the noise that broadening leaves, if the PSF is its correlation."""
    psf, sigma = state.data.local_psf(k, 32), 3 * state.band.planes[k].beam_pixels / 2.355
    weights = np.exp(-(np.arange(-32, 33) ** 2) / (4 * sigma**2))
    variance = float(np.einsum("xy,x,y->", psf, weights, weights)) / weights.sum() ** 2
    return math.sqrt(max(variance, 0.1))


def _mean(state: SolverState, now: Snapshot) -> Image:
    """Return the band's weighted mean residual, in units of its own rms."""
    band = state.band
    mean = band.total(lambda k: now.residual[k] / np.float32(now.rms[k] ** 2))
    least = float((band.gather(now.rms) ** -2).sum()) ** 0.5
    return mean / np.float32(max(least, robust_rms(mean[mean != 0]) if mean.any() else 0))
