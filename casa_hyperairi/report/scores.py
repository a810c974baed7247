"""The metrics of Tang et al., for cubes indexed [plane, x, y] in Jy/pixel."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from casa_hyperairi.errors import ParameterError

Pixels: TypeAlias = NDArray[np.floating[Any]]


def snr(estimate: Pixels, truth: Pixels) -> float:
    """Return 20 log10(|truth| / |truth - estimate|) in dB, or NaN if the truth is empty."""
    _check_shapes(estimate, truth)
    signal, error = _norm(truth), _norm(truth - estimate)
    if signal == 0:
        return math.nan
    return 20 * math.log10(signal / error) if error else math.inf


def log_snr(estimate: Pixels, truth: Pixels, dynamic_range: float) -> float:
    """Return the SNR of logarithmic images, which weighs faint emission.

    Both are stretched from the true peak down to that peak over `dynamic_range`. Negative
    estimates count as zero, unless the truth has a trough deeper than that.
    """
    floor = float(abs(truth).max()) / dynamic_range
    if floor <= 0:
        return math.nan
    if truth.min() >= -floor:
        estimate, truth = np.maximum(estimate, 0), np.maximum(truth, 0)
    return snr(*(np.sign(cube) * np.log1p(abs(cube) / floor) for cube in (estimate, truth)))


def spectral_snr(
    estimate: Pixels, truth: Pixels, frequencies: ArrayLike, dynamic_range: float
) -> float:
    """Return the SNR of the spectral index, or NaN if there is one plane or nothing bright.

    The pixels scored are those of the truth that are three times the noise in every plane, so
    they are the same for every imager. Estimates below the noise count as the noise.
    """
    _check_shapes(estimate, truth)
    estimate, truth = estimate * np.sign(truth[0]), truth * np.sign(truth[0])
    floor = float(abs(truth).max()) / dynamic_range
    bright = truth.min(axis=0) > 3 * floor
    if len(truth) < 2 or not bright.any():
        return math.nan
    found = spectral_index(np.maximum(estimate[:, bright], floor), frequencies)
    return snr(found, spectral_index(truth[:, bright], frequencies))


def spectral_index(spectra: Pixels, frequencies: ArrayLike) -> Pixels:
    """Return the least-squares slope of log(spectra) against log(frequency), along axis 0."""
    lever = np.log(np.asarray(frequencies, np.float64))
    lever -= lever.mean()
    return np.tensordot(lever / (lever @ lever), np.log(spectra, dtype=np.float64), 1)


def rdr(residual: Pixels, dirty: Pixels) -> float:
    """Return the residual-to-dirty ratio, |residual| / |dirty|."""
    _check_shapes(residual, dirty)
    return _norm(residual) / _norm(dirty) if dirty.any() else math.nan


def score(
    estimate: Pixels, truth: Pixels, frequencies: ArrayLike, dynamic_range: float
) -> dict[str, float]:
    """Return 'snr', 'logsnr' and 'ssnr' in dB, and 'flux', the total flux over the true one."""
    true_flux = float(truth.sum(dtype=np.float64))
    return {
        "snr": snr(estimate, truth),
        "logsnr": log_snr(estimate, truth, dynamic_range),
        "ssnr": spectral_snr(estimate, truth, frequencies, dynamic_range),
        "flux": float(estimate.sum(dtype=np.float64)) / true_flux if true_flux else math.nan,
    }


def _norm(pixels: Pixels) -> float:
    return math.sqrt(np.square(pixels, dtype=np.float64).sum())


def _check_shapes(first: Pixels, second: Pixels) -> None:
    if first.shape != second.shape:
        raise ParameterError(
            f"Images of shape {first.shape} and {second.shape} cannot be scored against each "
            "other. Image with the size and the planes of the true sky."
        )
