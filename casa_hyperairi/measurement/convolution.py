"""Convolution with the PSF: the measurement operator and its adjoint in one, without w."""

import numpy as np
from ducc0 import fft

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
        (nx, ny), (px, py) = self.shape, self._padded
        rows = np.zeros((nx, py), np.float32)
        rows[:, :ny] = model
        # Rows of padding are never transformed along y, which saves a quarter of the work.
        spectrum = np.zeros((px, py // 2 + 1), np.complex64)
        fft.r2c(rows, axes=(1,), out=spectrum[:nx], nthreads=nthreads)
        fft.c2c(spectrum, axes=(0,), out=spectrum, nthreads=nthreads)
        spectrum *= self._transform
        fft.c2c(spectrum, axes=(0,), forward=False, out=spectrum, nthreads=nthreads)
        fft.c2r(spectrum[:nx], axes=(1,), lastsize=py, forward=False, out=rows, nthreads=nthreads)
        return np.ascontiguousarray(rows[:, :ny])
