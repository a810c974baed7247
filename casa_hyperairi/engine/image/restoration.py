"""Restored images: the model seen through a Gaussian beam, plus the residual."""

import math

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.image.sky import Sky

_REACH = 6
"""Standard deviations at which a Gaussian is below the rounding of single precision."""
_LEAST_EXPONENT = -40
"""Keeps denormal numbers, which are slow, out of the FFT."""
_BEAM_ROUNDING = 1e-3
"""The variance, over the square of the minor axis, by which a beam may fall short and enclose."""


def restore(
    model: Image, residual: Image, fitted: Beam, beam: Beam, cell: tuple[float, float]
) -> Image:
    """Return the image in Jy/`beam`, from a residual in Jy per `fitted` beam.

    As in tclean, the residual is smoothed to `beam` if that encloses the fitted one.
    """
    covariance = beam_covariance(beam, cell)
    if beam != fitted and encloses(beam, fitted):
        residual = _smooth(residual, covariance - beam_covariance(fitted, cell))
        residual *= beam.major * beam.minor / (fitted.major * fitted.minor)
    if not model.any():
        return residual
    near = Inset.around(model != 0, math.ceil(_REACH * np.diag(covariance).max() ** 0.5))
    image = residual.astype(np.result_type(residual, model))
    near.cut(image)[:] += _convolve(near.cut(model), covariance)
    return image


def restore_sky(
    sky: Sky, residual: Image, fitted: Beam, beam: Beam, cell: tuple[float, float]
) -> Image:
    """Restore as `restore` does, with the beam itself at the exact place of each point."""
    image = restore(sky.pixels, residual, fitted, beam, cell)
    image = image.copy() if len(sky.points) else image
    covariance = beam_covariance(beam, cell)
    form, reach = np.linalg.inv(covariance), _REACH * np.sqrt(np.diag(covariance))
    for position, flux in zip(sky.points.positions, sky.points.flux, strict=True):
        (x0, y0), (x1, y1) = np.ceil([position - reach, position + reach]).clip(0, image.shape)
        offsets = np.arange(x0, x1) - position[0], np.arange(y0, y1) - position[1]
        image[int(x0) : int(x1), int(y0) : int(y1)] += float(flux) * _gaussian(form, *offsets)
    return image


def encloses(beam: Beam, other: Beam) -> bool:
    """Tell whether `other` can be smoothed to `beam`."""
    unit = (other.minor, other.minor)
    spare = np.linalg.eigvalsh(beam_covariance(beam, unit) - beam_covariance(other, unit))
    return bool(spare.min() > -_BEAM_ROUNDING)


def beam_covariance(beam: Beam, cell: tuple[float, float]) -> NDArray[np.float64]:
    """Return the beam's second moments in pixels. x runs to the west."""
    sin, cos = math.sin(beam.angle), math.cos(beam.angle)
    axes = np.array([[-sin * beam.major, cos * beam.minor], [cos * beam.major, sin * beam.minor]])
    axes /= FWHM_PER_SIGMA * np.array(cell)[:, None]
    return np.asarray(axes @ axes.T)


def _convolve(image: Image, covariance: NDArray[np.float64]) -> Image:
    """Convolve with a Gaussian of peak 1, sampled on the pixels."""
    padded = _padded_shape(image, covariance)
    x, y = (np.fft.fftfreq(n, 1 / n) for n in padded)
    kernel = _gaussian(np.linalg.inv(covariance), x, y)
    return _filter(image, fft.r2c(kernel).real, padded)


def _smooth(image: Image, covariance: NDArray[np.float64]) -> Image:
    """Convolve with a Gaussian of sum 1, which may be narrower than a pixel."""
    padded = _padded_shape(image, covariance)
    u, v = np.fft.fftfreq(padded[0]), np.fft.rfftfreq(padded[1])
    return _filter(image, _gaussian(4 * math.pi**2 * covariance, u, v), padded)


def _gaussian(
    form: NDArray[np.floating], x: NDArray[np.floating], y: NDArray[np.floating]
) -> Image:
    (xx, xy), (_, yy) = form.astype(np.float32)
    x, y = x.astype(np.float32)[:, None], y.astype(np.float32)
    exponent = np.maximum(-0.5 * (xx * x**2 + 2 * xy * x * y + yy * y**2), _LEAST_EXPONENT)
    values: Image = np.exp(exponent)
    return values


def _padded_shape(image: Image, covariance: NDArray[np.float64]) -> tuple[int, ...]:
    reach = np.ceil(_REACH * np.sqrt(np.abs(np.diag(covariance))))
    return tuple(
        fft.good_size(n + int(min(n, extra)), True)
        for n, extra in zip(image.shape, reach, strict=True)
    )


def _filter(image: Image, transfer: Image, padded: tuple[int, ...]) -> Image:
    nx, ny = image.shape
    spectrum = fft.r2c(np.pad(image, [(0, padded[0] - nx), (0, padded[1] - ny)]))
    spectrum *= transfer
    smooth: Image = fft.c2r(spectrum, lastsize=padded[1], forward=False, inorm=2)[:nx, :ny]
    return smooth
