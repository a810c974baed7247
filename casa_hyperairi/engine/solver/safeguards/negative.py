"""signed='auto': letting the sky be negative where the data clearly demand it."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.measurement.sums import robust_rms
from casa_hyperairi.engine.solver.peaks import Snapshot
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Remedy
from casa_hyperairi.engine.solver.state import SolverState

log = logging.getLogger(__name__)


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
            return self._hollows(image, plane.operator.observed, plane.beam_pixels, depth, lead)

        found = np.reshape(band.map(hollows, range(len(band.planes))), now.residual.shape) > 0
        if self.joint and band.size > 1:
            mean = _mean(state, now)
            found |= self._hollows(mean, mean != 0, float(band.beam_pixels.mean()), depth, lead)
        signed = np.broadcast_to(state.constraint.signed, found.shape)
        found &= ~signed if state.constraint.support is None else ~signed & state.constraint.support
        if not band.anywhere(found):
            return False
        # The wings of a line are too shallow to be found by themselves.
        below, above = band.borders(found.astype(np.float32))
        row = [below, *found, above]
        for k, sides in enumerate(zip(row, row[2:], strict=False)):
            signed = signed.copy() if k == 0 else signed
            for near in (found[k], *sides):
                signed[k] |= False if near is None else near > 0
        state.constraint = replace(state.constraint, signed=signed)
        state.note(self.name)
        planes = int(band.gather(plane.any() for plane in signed).sum())
        log.info("The data demand negative brightness; it is allowed in %d plane(s).", planes)
        return True

    def _hollows(
        self, image: Image, observed: Mask | None, beam: float, depth: float, lead: float
    ) -> Mask:
        """Search an image that is in units of its rms."""
        found = np.zeros(image.shape, bool)
        if -image.min() <= lead * image.max():
            return found
        broad = ndimage.gaussian_filter(image, 3 * beam / 2.355, mode="constant", truncate=3.0)
        # Smoothing to three times the beam leaves about a third of the noise.
        spread = max(robust_rms(broad if observed is None else broad[observed]), 1 / 3)
        for view in (image, broad / spread):
            if view.min() < -depth:
                labels = ndimage.label(view < -self.rim)[0]
                found |= np.isin(labels, np.unique(labels[view < -depth]))
        return ndimage.distance_transform_edt(~found) <= beam if found.any() else found


def _mean(state: SolverState, now: Snapshot) -> Image:
    """Return the band's weighted mean residual, in units of its own rms."""
    band, total = state.band, np.zeros(state.band.shape)
    for residual, rms in zip(now.residual, now.rms, strict=True):
        total += residual / np.float32(rms**2)
    mean = band.comm.sum(total).astype(np.float32)
    least = float((band.gather(now.rms) ** -2).sum()) ** 0.5
    return mean / np.float32(max(least, robust_rms(mean[mean != 0]) if mean.any() else 0))
