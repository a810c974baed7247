"""The spectral products: intensity, index, its error and curvature at a reference frequency."""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask
from casa_hyperairi.parallel.band import Band
from casa_hyperairi.solver.outcome import Solution
from casa_hyperairi.solver.spectral_fit import SpectralFit


@dataclass(frozen=True)
class SpectralMaps:
    """S = intensity (nu / reffreq)**(alpha + beta log(nu / reffreq)), in Jy/pixel."""

    intensity: Image
    alpha: Image
    alpha_error: Image
    beta: Image
    valid: Mask
    """Where the sky is bright enough for alpha and beta to mean something."""


def spectral_maps(band: Band, solution: Solution, reffreq: float) -> SpectralMaps:
    """Fit the model's spectra. Collective. With one plane no pixel is valid."""
    fit = SpectralFit(band)
    moments = fit.moments(solution.model)
    noise = float((solution.noise**-2).sum() ** -0.5)
    spectra = fit.spectra(moments, noise)
    intensity = fit.intensity(moments, spectra) * spectra.ratio(reffreq, fit.centre)
    alpha = spectra.alpha + 2 * spectra.beta * float(np.log(reffreq / fit.centre))
    error = noise / (fit.smooth(moments[0]) + noise) / (fit.span or 1.0)
    valid = (moments[0] > 3 * noise) & (fit.span > 0)
    return SpectralMaps(intensity, alpha, error, spectra.beta, valid)


def band_intensity(band: Band, cube: Cube, reffreq: float) -> Image:
    """Return the weighted straight-line fit of a cube against log frequency, at `reffreq`.

    Beyond the band the line is not followed, as that would only amplify noise. Collective.
    """
    fit = SpectralFit(band)
    mean, slope, _ = fit.moments(cube)
    offset = np.clip(np.log(reffreq / fit.centre), fit.offsets.min(), fit.offsets.max())
    return np.asarray(mean + slope * float(offset / (fit.span or 1.0)))
