"""The spectral products: intensity, index, its error and curvature at a reference frequency."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from casa_hyperairi.arrays import Cube, Image, Mask, Vector
from casa_hyperairi.engine.image.blur import FULL_REACH, blur
from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.image.sky import Sky, SkyCube
from casa_hyperairi.engine.spectra.fit import AT_BOUND, SpectralFit, noise_of_mean
from casa_hyperairi.engine.terms.atlas import TILE, Atlas, lit_tiles
from casa_hyperairi.engine.terms.band import Band

FAINTEST = 3.0
"""The least brightness at which spectra are given, over the noise of the band's mean."""
LARGEST_ERROR = 2.0
"""An index with a larger error is masked: it cannot tell a falling spectrum from a rising one."""
ERROR_SCALE, ROUGHNESS_POWER, SIGNAL_POWER = 4.25, 0.8, 0.6
"""The law of the error, fitted to simulations so that 68% of pixels lie within it."""
HALF_WEIGHT = 10.0
"""The brightness, over the same noise, at which a pixel has half weight in the roughness."""
LONE_ROUGHNESS, LONE_SHARE = 0.6, 0.03
"""A source that fills less than `LONE_SHARE` of its surroundings is too small for its roughness,
the scatter of alpha, to be measured. It is given `LONE_ROUGHNESS`."""
_LARGE = 10**6
"""From this many pixels, only the parts that hold emission are fitted."""
_MARGIN = 3.0
"""Beams around those parts, which the smoothing needs."""


@dataclass(frozen=True)
class SpectralMaps:
    """S = intensity (nu / reffreq)**(alpha + beta log(nu / reffreq)), in Jy/pixel."""

    intensity: Image
    alpha: Image
    alpha_error: Image
    beta: Image
    valid: Mask
    """Where the sky is bright enough for alpha and beta to mean something."""


def spectral_maps(band: Band, model: Cube, levels: Vector, reffreq: float) -> SpectralMaps:
    """Fit the model's spectra. Collective. With one plane no pixel is valid.

    `levels` is the noise of every plane of the band, in Jy/pixel.
    """
    fit, atlas = SpectralFit(band), _around_emission(band, model)
    moments = fit.moments(map(atlas.pack, model), atlas.page)
    noise = noise_of_mean(levels)
    spectra = fit.spectra(moments, noise)
    intensity = fit.intensity(moments, spectra) * spectra.ratio(reffreq, fit.centre)
    alpha = spectra.alpha + 2 * spectra.beta * float(np.log(reffreq / fit.centre))
    depth = abs(moments[0]) / noise
    error = _alpha_error(spectra.alpha, depth, fit)
    measured = (error < LARGEST_ERROR) & (abs(spectra.alpha) < AT_BOUND)
    valid = (depth > FAINTEST) & measured & (fit.span > 0)
    return SpectralMaps(*map(atlas.unpack, (intensity, alpha, error, spectra.beta, valid)))


def _around_emission(band: Band, model: Cube) -> Atlas:
    """Return the parts of a large image that have a spectrum. Collective."""
    if math.prod(band.shape) < _LARGE:
        return Atlas.of_all(band.shape)
    lit = lit_tiles(band, model)
    lit[0, 0] = True  # The atlas must not be empty.
    reach = math.ceil(_MARGIN * band.beam_pixels.min() / TILE)
    return Atlas(ndimage.maximum_filter(lit, 1 + 2 * reach), band.shape)


def _alpha_error(alpha: Image, depth: Image, fit: SpectralFit) -> Image:
    """Return the error from the signal-to-noise ratio, and from how much alpha varies nearby.

    It falls more slowly than the noise, because faint pixels share their fit over a wider area.
    That sharing errs most where the index changes fast.
    """
    weight = np.asarray(depth / (depth + HALF_WEIGHT) + 1e-6, np.float32)

    def smooth(image: Image, beams: float) -> Image:
        return blur(image, beams * fit.beam_sigma, mirror=True, reach=FULL_REACH)

    departure = alpha - smooth(weight * alpha, 2) / smooth(weight, 2)
    lit = smooth(weight, 3)
    variance = (
        smooth(weight * departure**2, 3) / lit + np.exp(-lit / LONE_SHARE) * LONE_ROUGHNESS**2
    )
    roughness = np.sqrt(variance + 1e-6)
    signal = depth.clip(1) * (fit.span or 1.0)
    return np.asarray(ERROR_SCALE * roughness**ROUGHNESS_POWER / signal**SIGNAL_POWER)


def band_intensity(band: Band, cube: Cube, reffreq: float) -> Image:
    """Return the weighted straight-line fit of a cube against log frequency, at `reffreq`.

    Beyond the band the line is not followed, as that would only amplify noise. Collective.
    """
    fit = SpectralFit(band)
    offset = np.clip(np.log(reffreq / fit.centre), fit.offsets.min(), fit.offsets.max())
    shares = (fit.weights * (1 + fit.offsets * offset / (fit.span or 1.0) ** 2))[band.mine].tolist()
    return band.total(lambda k: cube[k] * shares[k])


def between_planes(band: Band, values: NDArray[Any], frequency: float) -> NDArray[np.float32]:
    """Interpolate linearly along the first axis, my planes; hold the ends. Collective."""
    place = np.interp(frequency, band.frequencies, np.arange(band.size))
    shares = (1 - np.abs(np.arange(band.size) - place)).clip(0)[band.mine]
    total = np.zeros(values.shape[1:], np.float32)
    for k in np.flatnonzero(shares):
        total += float(shares[k]) * values[k].astype(np.float32)
    return band.comm.sum(total) if total.size else total


def interpolated_maps(band: Band, model: SkyCube, frequency: float) -> tuple[SpectralMaps, Sky]:
    """Return maps without a spectral index, and their intensity in its exact form. Collective."""
    components = model.components
    flux = between_planes(band, components.flux, frequency).astype(float)
    pixels = between_planes(band, model.pixels, frequency)
    sky, none = Sky(pixels, Points(components.positions, flux), components.signed), 0 * pixels
    return SpectralMaps(sky.whole(), none, none, none, np.zeros(band.shape, bool)), sky
