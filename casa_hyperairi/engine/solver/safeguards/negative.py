"""signed='auto': letting the sky be negative where the data clearly demand it."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur
from casa_hyperairi.engine.image.sums import chance, robust_rms
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.solver.excess import scatter_of
from casa_hyperairi.engine.solver.noise_level import RAISED
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Safeguard
from casa_hyperairi.engine.solver.search.negative_peaks import NegativePeaks, broad_noise
from casa_hyperairi.engine.solver.search.peaks import Snapshot
from casa_hyperairi.engine.solver.state import SolverState

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class NegativeSky(Safeguard):
    """A non-negative model leaves absorption in the residual, as a negative peak. The sky may be
    negative round one that is deeper than chance allows.

    The longer such a peak stays, the more false emission the model builds round it. So it is
    accepted as soon as it is the residual's largest: before the first iteration, or in annealing.
    """

    name = "negative"
    joint: bool
    """The planes are tied together, so their mean is searched as well as each."""
    margin: float = 1.5
    """How far, in sigma, a peak must be below the deepest that noise is likely to make."""
    artefacts: tuple[float, float] = (0.02, 15.0)
    """A residual above the noise may be of calibration errors. Their negative peaks reach at most
    this share of the dirty image's peak, and this many sigma."""
    lead: float = 1.2
    """While annealing, a negative peak must exceed the highest positive one by this factor."""
    ringing: tuple[float, float] = (0.05, 3.0)
    """While annealing, a core that pixels cannot hold may leave a negative peak of this share of
    its own, within this many beams."""
    every: int = 3
    """Iterations between searches while annealing."""
    widespread: tuple[float, int] = (0.1, 4)
    """A plane may be negative everywhere once this share of it, or this many patches, may be."""

    def start(self, state: SolverState) -> None:
        if state.constraint.signed is False:
            self._allow(state, self._search_band(state, Snapshot.of(state), self.lead))

    def after_iteration(self, state: SolverState, done: Iteration) -> None:
        level = state.level
        # While a wide field anneals, much of its residual is the error of the convolution.
        if level.annealing and level.age % self.every == 0 and not state.data.wide:
            planes = range(len(state.band.planes))
            self._allow(
                state, state.band.map(lambda k: self._leading_peaks(state, done, k), planes)
            )

    def after_checkup(self, state: SolverState) -> None:
        self._allow(state, self.at_checkup(state)[0])

    def at_checkup(self, state: SolverState) -> tuple[list[Mask], Vector]:
        """Return my planes' new negative peaks, and each plane's deepest in thermal sigma."""
        band, now = state.band, Snapshot.of(state)
        found = _new(state, self._search_band(state, now, lead=0.0))
        raised = now.rms > RAISED * band.rms[band.mine]
        if band.anywhere(found) and band.anywhere([raised]):
            # Overfitted errors leave only their negative side, whose spread understates them.
            for k in np.flatnonzero(raised).tolist():
                errors = scatter_of(band.planes[k], state.sky(k)) * band.planes[k].rms
                now.rms[k] = max(now.rms[k], errors)
            found = _new(state, self._search_band(state, now, lead=0.0))
        pairs = zip(now.residual, found, strict=True)
        return found, band.gather(-image[where].min(initial=0) for image, where in pairs) / band.rms

    def _leading_peaks(self, state: SolverState, done: Iteration, k: int) -> Mask:
        """Return the negative peaks of my plane `k` that exceed all others, away from emission."""
        band, plane, model = state.band, state.band.planes[k], state.iterates.model[k]
        rms = max(plane.rms, float(done.misfit.robust_rms[band.mine][k]))
        depth, nothing = self._depth(state, k, rms), np.broadcast_to(False, band.shape)
        if done.misfit.peak[band.mine][k] < depth * rms or _all_signed(state, k):
            return nothing
        residual = state.data.residual(k, model)
        if -residual.min() <= self.lead * residual.max():
            return nothing
        allowance = self._artefacts_of(state.data.sources.whole(k, model), plane.beam_pixels)
        found = NegativePeaks(plane.beam_pixels, depth)((residual + allowance) / np.float32(rms))
        # If the deepest is an artefact, the others may be its sidelobes.
        return found if found.flat[residual.argmin()] else nothing

    def _artefacts_of(self, model: Image, beam: float) -> Image:
        """Return the negative residual that emission can cause: on itself, as momentum overshoots,
        and beside itself, by ringing."""
        sigma, (share, beams) = beam / FWHM_PER_SIGMA, self.ringing
        lit = blur(model.clip(0), sigma, mirror=True) * (2 * math.pi * sigma**2)
        return np.asarray(lit + share * ndimage.maximum_filter(lit, 2 * round(beams * beam) + 1))

    def _search_band(self, state: SolverState, now: Snapshot, lead: float) -> list[Mask]:
        """Return the negative peaks of my planes, at the beam and on a larger scale."""
        band, planes = state.band, range(len(state.band.planes))

        def leading(search: NegativePeaks, image: Image) -> Mask:
            leads = -image.min() > lead * image.max()
            return search(image) if leads else np.broadcast_to(False, band.shape)

        def prepare(k: int) -> NegativePeaks:
            beam, observed = band.planes[k].beam_pixels, band.planes[k].operator.observed
            noise = broad_noise(state.data.local_psf(k, 32), beam)
            return NegativePeaks(beam, self._depth(state, k, now.rms[k]), noise, observed)

        searches = band.map(prepare, planes)
        found = band.map(
            lambda k: leading(searches[k], now.residual[k] / np.float32(now.rms[k])), planes
        )
        if not (self.joint and band.size > 1):
            return found
        depth = float(band.gather(search.depth for search in searches).max())
        noise = float(band.gather(search.broad_noise or 0 for search in searches).mean())
        mean = _mean(state, now)
        common = leading(
            NegativePeaks(float(band.beam_pixels.mean()), depth, noise, mean != 0), mean
        )
        return [own | common for own in found]

    def _depth(self, state: SolverState, k: int, rms: float) -> float:
        """Return the least depth that counts in my plane `k`, over its residual's `rms`."""
        band, plane = state.band, state.band.planes[k]
        beams = band.shape[0] * band.shape[1] / float(band.beam_pixels.min()) ** 2
        least = chance(band.size * beams) + self.margin
        if rms < RAISED * plane.rms:
            return least
        peak = state.data.cached(("largest", k), lambda: float(abs(plane.dirty).max()))
        return max(least, min(self.artefacts[0] * peak / rms, self.artefacts[1]))

    def _allow(self, state: SolverState, found: list[Mask]) -> None:
        if (constraint := self.widened(state, found)) is not None:
            if state.constraint.signed is False:
                log.info("The data demand negative brightness, so it is allowed where they do.")
            state.constraint = constraint
            state.note(self.name)

    def widened(self, state: SolverState, found: list[Mask]) -> Constraint | None:
        """Return the constraint that lets my planes be negative where `found`, if any is new."""
        band, constraint, found = state.band, state.constraint, _new(state, found)
        if not band.anywhere(found):
            return None
        new = np.reshape(found, (len(found), *band.shape)) > 0
        signed = new | constraint.signed
        # The wings of a line are too shallow to be found by themselves.
        below, above = band.borders(new.astype(np.float32))
        row = [below, *new, above]
        for k, image in enumerate(signed):
            for near in (row[k], row[k + 2]):
                image |= False if near is None else near > 0
        whole = band.gather(self._is_widespread(state, k, image) for k, image in enumerate(signed))
        signed[(whole + self.joint * whole.any())[band.mine] > 0] = True
        return replace(constraint, signed=signed)

    def _is_widespread(self, state: SolverState, k: int, signed: Mask) -> bool:
        """Say whether a plane is one whose faint features are as likely negative as positive."""
        observed = state.band.planes[k].operator.observed
        share = (signed if observed is None else signed[observed]).mean()
        return bool(share > self.widespread[0] or ndimage.label(signed)[1] >= self.widespread[1])


def _new(state: SolverState, found: list[Mask]) -> list[Mask]:
    """Return the pixels that are in the support, and may not be negative yet."""
    constraint, shape = state.constraint, state.band.shape
    return [
        where & constraint.allows(k, shape) & ~np.asarray(constraint.may_be_negative(k))
        if where.any()
        else where
        for k, where in enumerate(found)
    ]


def _all_signed(state: SolverState, k: int) -> bool:
    return bool(np.all(state.constraint.may_be_negative(k)))


def _mean(state: SolverState, now: Snapshot) -> Image:
    """Return the band's weighted mean residual, in units of its own rms."""
    band = state.band
    mean = band.total(lambda k: now.residual[k] / np.float32(now.rms[k] ** 2))
    least = float((band.gather(now.rms) ** -2).sum()) ** 0.5
    return mean / np.float32(max(least, robust_rms(mean[mean != 0]) if mean.any() else 0))
