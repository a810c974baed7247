"""tclean's normtype. A run works with flat noise, and only what is on disk may be otherwise."""

from dataclasses import replace

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.casa.beams.mosaic_beam import AnyBeam
from casa_hyperairi.casa.models.mosaic_model import inverse_power
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.task.results.band_images import band_gain
from casa_hyperairi.task.results.result import BandImages, ChannelResult, Result
from casa_hyperairi.task.run.job import Job


def held_gain(layout: Layout, gain: Image) -> Image:
    """Return what the products hold the true sky times, given the primary beam."""
    return gain**layout.mosaic.power if layout.mosaic else gain


def flattening(beam: AnyBeam, frequency: float, power: int) -> Image:
    """Return what gives flat noise to an image of the sky times this power of the response."""
    return inverse_power(beam.at(frequency), power - 1)


def as_stored(job: Job, result: Result, sumwt: list[float]) -> Result:
    """Return a result scaled as normtype asks. `sumwt` is for every channel."""
    if (mosaic := job.layout.mosaic) is None or mosaic.power == 1:
        return result

    def factor(gain: Image) -> Image:
        return inverse_power(gain, 1 - mosaic.power)

    frequencies, of_band = job.layout.axis.frequencies, factor(band_gain(job, np.array(sumwt)))
    maps = result.maps
    intensity = result.intensity or (Sky(maps.intensity) if maps else None)
    return replace(
        result,
        channels=[
            _channel(channel, factor(job.primary_beam.at(frequencies[channel.index])))
            for channel in result.channels
        ],
        intensity=intensity and intensity.times(of_band),
        band_residual=_times(result.band_residual, of_band),
        band=result.band and _band(result.band, of_band),
    )


def _channel(channel: ChannelResult, factor: Image) -> ChannelResult:
    scaled = replace(
        channel, residual=_times(channel.residual, factor), errors=_times(channel.errors, factor)
    )
    scaled.sky = channel.sky.times(factor)
    return scaled


def _band(band: BandImages, factor: Image) -> BandImages:
    terms = [band.term(order).times(factor) for order in range(len(band.model))]
    flux = np.array([term.points.flux for term in terms])
    return replace(
        band,
        model=np.array([term.whole() for term in terms]),
        residual=_times(band.residual, factor),
        components=None if band.components is None else replace(band.components, flux=flux),
    )


def _times(pixels: Image | None, factor: Image) -> Image | None:
    return None if pixels is None else pixels * factor
