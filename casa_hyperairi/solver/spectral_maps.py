"""The spectral products: intensity, index, its error and curvature at a reference frequency."""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask
from casa_hyperairi.parallel.band import Band
from casa_hyperairi.solver.outcome import Solution
from casa_hyperairi.solver.spectral_fit import STEEPEST, SpectralFit

FAINTEST = 3.0
"""The least brightness at which spectra are given, over the noise of the band's mean."""
LARGEST_ERROR = 2.0
ERROR_SCALE = 0.175
"""Set on simulations so that 68% of pixels lie within the error. It falls only as the square root
of the brightness, because faint pixels share their fit over a wider area."""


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
    depth = moments[0] / noise
    error = ERROR_SCALE / (fit.span or 1.0) / np.sqrt(depth.clip(1))
    # A fit that ends at its bound has met something other than a power law.
    measured = (error < LARGEST_ERROR) & (abs(spectra.alpha) < 0.98 * STEEPEST)
    valid = (depth > FAINTEST) & measured & (fit.span > 0)
    return SpectralMaps(intensity, alpha, error, spectra.beta, valid)


def band_intensity(band: Band, cube: Cube, reffreq: float) -> Image:
    """Return the weighted straight-line fit of a cube against log frequency, at `reffreq`.

    Beyond the band the line is not followed, as that would only amplify noise. Collective.
    """
    fit = SpectralFit(band)
    mean, slope, _ = fit.moments(cube)
    offset = np.clip(np.log(reffreq / fit.centre), fit.offsets.min(), fit.offsets.max())
    return np.asarray(mean + slope * float(offset / (fit.span or 1.0)))
