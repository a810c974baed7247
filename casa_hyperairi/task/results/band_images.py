"""Images of the whole band, as tclean's 'mfs' and 'mvc' have them: weighted sums of the planes."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.casa.beams.mosaic_beam import AnyBeam
from casa_hyperairi.casa.beams.primary_beam import PrimaryBeam
from casa_hyperairi.engine.image.beam import fit_beam
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.image.sky import gain_at
from casa_hyperairi.engine.spectra.taylor import inverse_hessian, taylor_terms
from casa_hyperairi.task.results.components import components_of, every_channel
from casa_hyperairi.task.results.result import BandImages, ChannelResult
from casa_hyperairi.task.run.job import Job

WEAKEST_GAIN = 0.05
"""Below this the primary beam is too uncertain, and too near its null, to be divided by."""


class BandSums:
    """Sums over the planes of all ranks, each by its share of the weights. Collective."""

    def __init__(self, job: Job, sumwt: list[float]) -> None:
        """`sumwt` is for this rank's channels."""
        self._job, axis = job, job.layout.axis
        everyone = job.comm.gather(list(zip(job.channels, map(float, sumwt), strict=True)))
        weights = np.array([w for _, w in sorted(pair for theirs in everyone for pair in theirs)])
        self.total = float(weights.sum())
        self.shares: Vector = weights / self.total
        self._offsets = axis.frequencies / axis.reffreq - 1
        self.gain = band_gain(job, self.shares)
        self._inset = Inset.of_all(job.layout.grid.shape)

    def within(self, inset: Inset) -> "BandSums":
        """Return the sums for planes that are cut to an inset. A mosaic has none."""
        part = copy.copy(self)
        part.gain, part._inset = inset.cut(self.gain), inset
        return part

    def means(self, count: int) -> Vector:
        """Return the means of the first `count` powers of frequency / reffreq - 1."""
        return np.asarray(self.shares @ np.vander(self._offsets, count, increasing=True))

    def moments(self, planes: Iterable[Image], count: int) -> Cube:
        """Return the means of those powers times my `planes`."""
        sums = np.zeros((count, *self._inset.shape))
        for channel, plane in zip(self._job.channels, planes, strict=True):
            for power, total in enumerate(sums if self.shares[channel] else ()):
                total += plane * float(self.shares[channel] * self._offsets[channel] ** power)
        return self._job.comm.sum(sums).astype(np.float32)

    def of_sky(self, planes: Cube, channels: list[int]) -> Cube:
        """Return the planes of these channels without the beam's spectrum, if that is asked."""
        job = self._job
        if not job.settings.convention.sky_spectra:
            return planes
        freed = np.empty_like(planes)
        for place, frequency in enumerate(job.layout.axis.frequencies[channels]):
            freed[place] = planes[place] / beam_ratio(
                job.primary_beam, frequency, self.gain, self._inset
            )
        return self._filled(freed, channels, lambda gain: gain) if job.layout.mosaic else freed

    def components_of_sky(self, components: Components, channels: list[int]) -> Components:
        """Do the same for components."""
        job, flux = self._job, components.flux.copy()
        if job.settings.convention.sky_spectra and len(components):
            for row, frequency in zip(flux, job.layout.axis.frequencies[channels], strict=True):
                row /= gain_at(
                    beam_ratio(job.primary_beam, frequency, self.gain), components.positions
                )
            if job.layout.mosaic:
                at_points = partial(gain_at, positions=components.positions)
                flux = self._filled(flux, channels, at_points)
        return replace(components, flux=flux)

    def _filled(
        self, planes: NDArray[Any], channels: list[int], pick: Callable[[Image], NDArray[Any]]
    ) -> NDArray[Any]:
        """Give the planes of a mosaic the others' mean where only those are within pblimit.

        The response narrows as frequency rises, and zeros would lower the band's edge. `pick`
        takes from an image the values that go with a plane's.
        """
        job, frequencies = self._job, self._job.layout.axis.frequencies
        limit = job.layout.mosaic.pblimit if job.layout.mosaic else 0
        seen = [pick(job.primary_beam.at(frequencies[k])) > limit for k in channels]
        sums = np.zeros((2, *pick(self.gain).shape))
        for plane, where, share in zip(planes, seen, self.shares[channels], strict=True):
            sums += np.array([plane * where, where], np.float32) * np.float32(share)
        total, weight = job.comm.sum(sums)
        mean = np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)
        for plane, where in zip(planes, seen, strict=True):
            plane[~where] = mean[~where]
        return planes

    def component_terms(self, components: Components, inverse: Vector) -> Components:
        """Return the Taylor terms of the components of my channels, as planes."""
        job = self._job
        mine = self.components_of_sky(components, job.channels)
        powers = np.vander(self._offsets, len(inverse), increasing=True) * self.shares[:, None]
        return replace(components, flux=inverse @ powers.T @ every_channel(job, mine).flux)


def band_gain(job: Job, weights: Vector) -> Image:
    """Return the primary beam of the band's maps, given the weights of all channels.

    As in tclean, that is the mean of the planes' for 'mvc', and otherwise the beam at reffreq.
    """
    axis, beam = job.layout.axis, job.primary_beam
    if not job.settings.convention.sky_spectra:
        return beam.at(axis.reffreq)
    mean = np.zeros(job.layout.grid.shape, np.float32)
    for frequency, share in zip(axis.frequencies, weights / weights.sum(), strict=True):
        mean += float(share) * beam.at(frequency)
    return mean


def beam_ratio(beam: AnyBeam, frequency: float, gain: Image, inset: Inset | None = None) -> Image:
    """Return the primary beam at a frequency over the band's `gain`. Far out, it is 1."""
    if inset and isinstance(beam, PrimaryBeam):
        beam = replace(beam, radius=inset.cut(beam.radius))
    return np.asarray(beam.at(frequency).clip(WEAKEST_GAIN) / gain.clip(WEAKEST_GAIN))


def band_images(job: Job, channels: list[ChannelResult], nterms: int) -> BandImages:
    """Sum the planes that the run has into `nterms` Taylor terms. Collective."""
    sums = BandSums(job, [channel.sumwt for channel in channels])
    means = sums.means(2 * nterms - 1)
    inverse = inverse_hessian(means)

    def sky_moments(planes: list[Image]) -> Cube:
        return sums.moments(sums.of_sky(np.array(planes), job.channels), nterms)

    residuals = [c.residual for c in channels if c.residual is not None]
    psf = sums.moments([c.psf for c in channels if c.psf is not None], len(means))
    components = sums.component_terms(components_of(job.comm, channels), inverse)
    pixels = taylor_terms(sky_moments([c.sky.pixels for c in channels]), inverse)
    return BandImages(
        model=components.deposited(pixels),
        components=components,
        residual=sky_moments(residuals) if any(job.comm.gather(bool(residuals))) else None,
        psf=psf,
        sumwt=sums.total * means,
        gain=sums.gain,
        beam=fit_beam(psf[0], job.layout.grid, job.settings.output.psfcutoff),
    )
