"""The planes as a script sees them: each channel, or the one image of the whole band."""

import logging
from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.casa.beams.mosaic_beam import AnyBeam
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.outline import DeconvolvedPlane, outline
from casa_hyperairi.task.call.settings import Guidance, Output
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


def shown_pixels(layout: Layout, output: Output, gain: Image) -> Mask:
    """Return where a residual with this primary beam is imaged, and not masked."""
    limit = output.pblimit
    if mosaic := layout.mosaic:
        return gain > mosaic.pblimit
    return gain > limit if limit > 0 else np.ones(gain.shape, bool)


def seen_channel(layout: Layout, primary_beam: AnyBeam, channel: ChannelResult) -> SeenPlane:
    gain = primary_beam.at(layout.axis.frequencies[channel.index])
    images = channel.model, channel.residual, channel.psf
    return SeenPlane(channel.index, *images, channel.beam, channel.mask, gain)


def seen_band(
    comm: Communicator, guidance: Guidance, channels: list[ChannelResult], band: BandImages
) -> SeenPlane:
    """Return the first Taylor term, with the union of the planes' masks. Collective."""
    residual = None if band.residual is None else band.residual[0]
    mask = band_mask(comm, guidance, [c.mask for c in channels if c.mask is not None], band.gain)
    return SeenPlane(0, band.model[0], residual, band.psf[0], band.beam, mask, band.gain)


def band_mask(
    comm: Communicator, guidance: Guidance, masks: list[Mask], gain: Image
) -> Mask | None:
    """Return the union of all ranks' masks, if they have any. Collective."""
    if not any(comm.gather(bool(masks))):
        return None
    union: Mask = comm.sum(np.zeros(gain.shape) + np.sum(masks, axis=0)) > 0
    pbmask = guidance.pbmask
    return union & (gain > pbmask) if pbmask else union


def outlines(
    job: Job, channels: list[ChannelResult], band: BandImages | None, earlier: Mask | None
) -> list[Mask]:
    """Return the outline of each plane's emission, or of the `band`'s. Collective.

    It is added to the `earlier` mask of each of my channels.
    """
    layout, output = job.layout, job.settings.output
    if band is None:
        seen = (seen_channel(layout, job.primary_beam, channel) for channel in channels)
        masks = [_outline(layout, output, plane) for plane in seen]
    else:
        whole = seen_band(job.comm, job.settings.guidance, channels, band)
        masks = [_outline(layout, output, whole)] * len(channels)
    if earlier is not None:
        masks = [mask | before for mask, before in zip(masks, earlier, strict=True)]
    if not any(job.comm.gather(any(mask.any() for mask in masks))):
        log.warning("usemask='auto-multithresh' found no emission, so .mask is empty.")
    return masks


def _outline(layout: Layout, output: Output, plane: SeenPlane) -> Mask:
    if plane.residual is None or plane.psf is None or not plane.beam or not output.outlining:
        return np.zeros(plane.model.shape, bool)
    region = shown_pixels(layout, output, plane.gain) & (True if plane.mask is None else plane.mask)
    found = DeconvolvedPlane(plane.model, plane.residual, plane.psf, plane.beam)
    return outline(found, region, layout.grid, output.outlining)
