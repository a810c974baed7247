"""What is derived from a run's planes before they are written."""

import logging
from dataclasses import replace

import numpy as np

from casa_hyperairi.arrays import Mask
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.task.call.settings import Settings
from casa_hyperairi.task.earlier.guidance import read_support
from casa_hyperairi.task.results.as_written import outlines
from casa_hyperairi.task.results.band_images import band_images
from casa_hyperairi.task.results.result import BandImages, ChannelResult, Result
from casa_hyperairi.task.run.alpha_checks import warn_of_flux_scale, warn_of_smearing
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)


def finish(job: Job, result: Result) -> Result:
    """Add the images of the whole band and the automatic mask, where asked for. Collective."""
    convention, nterms = job.settings.convention, job.settings.band_terms
    if not all(job.comm.gather(all(channel.psf is not None for channel in result.channels))):
        return result
    for channel in result.channels if convention.cleans else ():
        channel.mask = np.ones(channel.model.shape, bool) if channel.mask is None else channel.mask
    if nterms:
        result = replace(result, band=band_images(job, result.channels, nterms))
        _warn_of_missing_terms(result.band)
    _check_alpha(job.layout, job.comm, job.settings, result)
    if job.settings.output.outlining and convention.cleans and not result.outlined:
        pairs = zip(result.channels, automatic_masks(job, result.channels), strict=True)
        result = replace(result, channels=[replace(c, mask=mask) for c, mask in pairs])
    return result


def automatic_masks(job: Job, channels: list[ChannelResult]) -> list[Mask]:
    """Return the outline of each channel's emission, or of a continuum's. Collective."""
    pooled = job.settings.band_terms or job.settings.prior.continuum
    band = band_images(job, channels, max(1, job.settings.band_terms)) if pooled else None
    return outlines(job, channels, band, _earlier_outline(job))


def _check_alpha(layout: Layout, comm: Communicator, settings: Settings, result: Result) -> None:
    """Collective."""
    prior, maps = settings.prior, result.maps
    fitted = maps.intensity.any() if maps else settings.band_terms > 1 and result.iterations
    windows = {(route.part.vis, route.part.window.spw) for route in layout.routes if route.taps}
    line = not prior.continuum and len(windows) == 1
    if not fitted or line or prior.fix_alpha or layout.stokes in POLARISED:
        return
    warn_of_flux_scale(layout, result.channels, comm)
    if maps:
        warn_of_smearing(layout, result.channels, maps, comm)


def _earlier_outline(job: Job) -> Mask | None:
    guidance = job.settings.guidance
    if guidance.outlined is None:
        return None
    guidance = replace(guidance, masks=(str(guidance.outlined),), pbmask=0.0)
    return read_support(replace(job, settings=replace(job.settings, guidance=guidance)))


def _warn_of_missing_terms(band: BandImages | None) -> None:
    if band and band.measured < len(band.model):
        log.warning(
            "The band's planes give only %d of the %d Taylor terms, so the others are zero. A band "
            "under 2%% wide makes one plane, unless specmode='mvc' and nchan ask for more.",
            *(band.measured, len(band.model)),
        )
