"""The top eigenvalue of a normal operator, from a few Lanczos steps."""

from dataclasses import dataclass

import numpy as np
from ducc0 import fft

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.image.sums import dot
from casa_hyperairi.engine.terms.convolution import Convolution, RoughConvolution
from casa_hyperairi.engine.terms.normal import Response

_FEWEST_STEPS, _MOST_STEPS = 4, 40
"""A first step can pass for converged by chance. The last only bounds the cost."""


@dataclass(frozen=True)
class Eigenvalue:
    estimate: float
    """Never above the truth, and with an error of about the square of the tolerance."""
    bound: float
    """For a step that must not be too long: the estimate, plus the norm of its residual, plus the
    tolerance for a slightly higher eigenvalue that has yet to show."""


def top_eigenvalue(
    convolve: Response, psf: Image, tolerance: float, nthreads: int = 1
) -> Eigenvalue:
    """Iterate until the relative residual is below `tolerance`. `psf` spans twice the field."""
    shape = psf.shape[0] // 2, psf.shape[1] // 2
    if isinstance(convolve, Convolution) and convolve.rough:
        vector = _rough_start(convolve.rough, shape)
    else:
        vector = _start(psf, shape)
    previous = np.zeros_like(vector)
    diagonal: list[float] = []
    beside = [0.0]
    for step in range(1, _MOST_STEPS + 1):
        image = convolve(vector, nthreads)
        diagonal.append(dot(image, vector))
        image -= diagonal[-1] * vector + beside[-1] * previous
        length = dot(image, image) ** 0.5
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:], -1))
        estimate, residual = float(values[-1]), length * abs(float(vectors[-1, -1]))
        if length <= 1e-5 * estimate or (step >= _FEWEST_STEPS and residual < tolerance * estimate):
            break
        beside.append(length)
        previous, vector = vector, image / length
    return Eigenvalue(estimate, estimate * (1 + tolerance) + residual)


def _start(psf: Image, shape: tuple[int, int]) -> Image:
    """Return noise that is strong at the spatial frequencies which the convolution favours.

    The transform of the PSF under a triangular window is the Rayleigh quotient of each wave.
    """
    x, y = (1 - np.abs(np.arange(-side, side, dtype=np.float32)) / side for side in shape)
    quotient = _sharpened(np.abs(fft.r2c(psf * x[:, None] * y)))
    noise = np.random.default_rng(0).random((*quotient.shape, 2), np.float32)
    noise -= 0.5
    spectrum = noise.view(np.complex64)[..., 0]
    spectrum *= quotient
    whole = fft.c2r(spectrum, lastsize=psf.shape[1], forward=False, allow_overwriting_input=True)
    vector: Image = whole[: shape[0], : shape[1]]
    return vector / np.float32(dot(vector, vector) ** 0.5)


def _rough_start(rough: RoughConvolution, shape: tuple[int, int]) -> Image:
    """Return the same from the rough convolution, whose transfer function is that quotient."""
    noise = np.random.default_rng(0).random(shape, np.float32) - np.float32(0.5)
    vector = rough(noise, transfer=_sharpened(rough.transfer))
    return vector / np.float32(dot(vector, vector) ** 0.5)


def _sharpened(quotient: Image) -> Image:
    """Return a filter that favours the highest quotients, and leaves out no wave."""
    quotient = quotient / quotient.max()
    np.maximum(quotient, 0.1, out=quotient)
    for _ in range(3):
        quotient *= quotient
    return np.asarray(quotient)
