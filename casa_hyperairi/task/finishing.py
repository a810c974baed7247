"""What is derived from a run's planes before they are written."""

import logging
from dataclasses import replace

from casa_hyperairi.task.band_images import band_images
from casa_hyperairi.task.job import Job
from casa_hyperairi.task.result import BandImages, Result
from casa_hyperairi.task.seen import with_outline

log = logging.getLogger(__name__)


def finish(job: Job, result: Result) -> Result:
    """Add the images of the whole band and the automatic mask, where asked for. Collective."""
    convention = job.settings.convention
    if not all(job.comm.gather(all(channel.psf is not None for channel in result.channels))):
        return result
    if convention.nterms:
        result = replace(result, band=band_images(job, result.channels, convention.nterms))
        _warn_of_missing_terms(result.band)
    if job.settings.output.outlining and convention.cleans:
        band = result.band
        if band is None and job.settings.prior.continuum:
            band = band_images(job, result.channels, 1)
        result = with_outline(job, result, band)
    return result


def _warn_of_missing_terms(band: BandImages | None) -> None:
    if band and band.measured < len(band.model):
        log.warning(
            "The band's planes give only %d of the %d Taylor terms, so the others are zero. A band "
            "under 2%% wide makes one plane, unless specmode='mvc' and nchan ask for more.",
            *(band.measured, len(band.model)),
        )
