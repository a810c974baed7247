"""The planes as a script sees them: each channel, or the one image of the whole band."""

import logging
from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.outline import DeconvolvedPlane, outline
from casa_hyperairi.task.results.result import BandImages, ChannelResult
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SeenPlane:
    index: int
    model: Image
    residual: Image | None
    psf: Image | None
    beam: Beam | None
    mask: Mask | None
    gain: Image
    """The primary beam."""


def shown_pixels(job: Job, gain: Image) -> Mask:
    """Return where a residual with this primary beam is imaged, and not masked."""
    limit = job.settings.output.pblimit
    if mosaic := job.layout.mosaic:
        return gain > mosaic.pblimit
    return gain > limit if limit > 0 else np.ones(gain.shape, bool)


def seen_channel(job: Job, channel: ChannelResult) -> SeenPlane:
    gain = job.primary_beam.at(job.layout.axis.frequencies[channel.index])
    images = channel.model, channel.residual, channel.psf
    return SeenPlane(channel.index, *images, channel.beam, channel.mask, gain)


def seen_band(job: Job, channels: list[ChannelResult], band: BandImages) -> SeenPlane:
    """Return the first Taylor term, with the union of the planes' masks. Collective."""
    residual = None if band.residual is None else band.residual[0]
    mask = band_mask(job, [c.mask for c in channels if c.mask is not None], band.gain)
    return SeenPlane(0, band.model[0], residual, band.psf[0], band.beam, mask, band.gain)


def band_mask(job: Job, masks: list[Mask], gain: Image) -> Mask | None:
    """Return the union of all ranks' masks, if they have any. Collective."""
    if not any(job.comm.gather(bool(masks))):
        return None
    union: Mask = job.comm.sum(np.zeros(gain.shape) + np.sum(masks, axis=0)) > 0
    pbmask = job.settings.guidance.pbmask
    return union & (gain > pbmask) if pbmask else union


def outlines(
    job: Job, channels: list[ChannelResult], band: BandImages | None, earlier: Mask | None
) -> list[Mask]:
    """Return the outline of each plane's emission, or of the `band`'s. Collective.

    It is added to the `earlier` mask of each of my channels.
    """
    if band is None:
        masks = [_outline(job, seen_channel(job, channel)) for channel in channels]
    else:
        masks = [_outline(job, seen_band(job, channels, band))] * len(channels)
    if earlier is not None:
        masks = [mask | before for mask, before in zip(masks, earlier, strict=True)]
    if not any(job.comm.gather(any(mask.any() for mask in masks))):
        log.warning("usemask='auto-multithresh' found no emission, so .mask is empty.")
    return masks


def _outline(job: Job, plane: SeenPlane) -> Mask:
    output = job.settings.output
    if plane.residual is None or plane.psf is None or not plane.beam or not output.outlining:
        return np.zeros(plane.model.shape, bool)
    region = shown_pixels(job, plane.gain) & (True if plane.mask is None else plane.mask)
    found = DeconvolvedPlane(plane.model, plane.residual, plane.psf, plane.beam)
    return outline(found, region, job.layout.grid, output.outlining)
