"""Convolution with the PSF: the measurement operator and its adjoint in one, without w."""

from typing import Any

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image


class PsfConvolution:
    """Maps a model in Jy/pixel to its dirty image in Jy/beam, by zero-padded FFT.

    `psf` has its peak at [mx // 2, my // 2] and covers at least twice the field less one pixel.
    """

    def __init__(self, psf: Image, shape: tuple[int, int], nthreads: int = 1) -> None:
        self.shape = shape
        self._padded = (fft.good_size(2 * shape[0]), fft.good_size(2 * shape[1], True))
        lags = [np.arange(1 - n, n) for n in shape]
        source = np.ix_(*(lag + m // 2 for lag, m in zip(lags, psf.shape, strict=True)))
        kernel = np.zeros(self._padded, np.float32)
        kernel[np.ix_(*lags)] = psf[source]
        # The PSF is even, so its transform is real. Truncation makes some of it negative, and
        # those values are needed for the convolution to be exact.
        transform = fft.r2c(kernel, inorm=2, nthreads=nthreads)
        self._transform = np.ascontiguousarray(transform.real)

    def __call__(self, model: Image, nthreads: int = 1) -> Image:
        return padded_convolution(model, self._transform, self._padded, nthreads)


def padded_convolution(
    images: NDArray[np.float32],
    transform: NDArray[np.inexact[Any]],
    padded: tuple[int, int],
    nthreads: int = 1,
) -> NDArray[np.float32]:
    """Zero-pad the last two axes, filter by an unnormalised half-plane transform, and crop."""
    *batch, nx, ny = images.shape
    x_axis, y_axis = (len(batch),), (len(batch) + 1,)
    rows = np.zeros((*batch, nx, padded[1]), np.float32)
    rows[..., :ny] = images
    # Rows of padding are never transformed along y, which saves a quarter of the work.
    spectrum = np.zeros((*batch, padded[0], padded[1] // 2 + 1), np.complex64)
    field = spectrum[..., :nx, :]
    fft.r2c(rows, axes=y_axis, out=field, nthreads=nthreads)
    fft.c2c(spectrum, axes=x_axis, out=spectrum, nthreads=nthreads)
    spectrum *= transform
    fft.c2c(spectrum, axes=x_axis, forward=False, out=spectrum, nthreads=nthreads)
    fft.c2r(field, axes=y_axis, lastsize=padded[1], forward=False, out=rows, nthreads=nthreads)
    return np.ascontiguousarray(rows[..., :ny])
