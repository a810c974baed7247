"""Convolution with the PSF: the measurement operator and its adjoint in one, without w."""

import math
from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector

_LARGE = 512
"""Pixels a side from which it pays to look for a compact model."""
_GAP = 48
"""Pixels between one edge of the image and the other, as a rough convolution sees them."""
ROUGH_FROM = 700
"""Pixels a side from which the edges, where a rough convolution errs, are of little account."""
KEPT = 384
"""Pixels from its peak out to which the PSF of a large image is kept."""
_STRIP = 64
"""Rows or columns of a large image that are transformed together, in the processor's cache."""


class Convolution(ABC):
    """Maps a model in Jy/pixel to its dirty image in Jy/beam."""

    shape: tuple[int, int]
    _middle: Image | None = None
    """The `_kernel` out to KEPT pixels."""
    _part: "PsfConvolution | None" = None

    @abstractmethod
    def __call__(self, model: Image, nthreads: int = 1) -> Image: ...

    @property
    @abstractmethod
    def rough(self) -> "RoughConvolution | None":
        """The quickest form of it, if the image is large enough for one."""

    @abstractmethod
    def _kernel(self, nthreads: int = 1) -> Image:
        """Return the PSF with its peak at [0, 0]."""

    def within(self, shape: tuple[int, int]) -> "PsfConvolution":
        """Return the same convolution for any part of the image that has this shape."""
        if self._part is None or self._part.shape != shape:
            lags = np.ix_(*(np.arange(-n, n) for n in shape))
            self._part = PsfConvolution(self._near(max(shape))[lags], shape)
        return self._part

    def psf(self, reach: int) -> Image:
        """Return the PSF out to `reach` pixels, which must be less than the image's sides."""
        return self._near(reach)[np.ix_(*[np.arange(-reach, reach + 1)] * 2)]

    def _near(self, reach: int) -> Image:
        """Return a `_kernel` that holds at least out to `reach`."""
        return self._middle if self._middle is not None and reach <= KEPT else self._kernel()


class PsfConvolution(Convolution):
    """The exact one, by zero-padded FFT.

    `psf` has its peak at [mx // 2, my // 2] and covers at least twice the field less one pixel.
    """

    def __init__(self, psf: Image, shape: tuple[int, int], nthreads: int = 1) -> None:
        self.shape = shape
        self._padded = (fft.good_size(2 * shape[0]), fft.good_size(2 * shape[1], True))
        x, y = (slice(m // 2 + 1 - n, m // 2 + n) for n, m in zip(shape, psf.shape, strict=True))
        kernel = np.zeros(self._padded, np.float32)
        kernel[: 2 * shape[0] - 1, : 2 * shape[1] - 1] = psf[x, y]
        kernel = np.roll(kernel, (1 - shape[0], 1 - shape[1]), (0, 1))
        # The PSF is even, so its transform is real. Truncation makes some of it negative, and
        # those values are needed for the convolution to be exact.
        transform = fft.r2c(kernel, inorm=2, nthreads=nthreads)
        self._transform = _laid_out(transform.real)
        self._rough = RoughConvolution(psf, shape) if min(shape) >= ROUGH_FROM else None
        self._middle = _middle_of(kernel) if self._rough else None
        self._boxes: dict[tuple[tuple[int, int], ...], NDArray[np.complex64]] = {}
        """The transforms for the last two parts of the image that held a compact model."""

    def __call__(self, model: Image, nthreads: int = 1) -> Image:
        if min(self.shape) >= _LARGE and (box := _compact_part(model)):
            return self._from_part(model, box, nthreads)
        return padded_convolution(model, self._transform, self._padded, nthreads)

    @property
    def rough(self) -> "RoughConvolution | None":
        return self._rough

    def _from_part(self, model: Image, box: tuple[slice, slice], nthreads: int) -> Image:
        """Convolve a model that is zero outside `box`, which needs far less padding."""
        key = tuple((span.start, span.stop) for span in box)
        sides = [n + span.stop - span.start for n, span in zip(self.shape, box, strict=True)]
        padded = fft.good_size(sides[0]), fft.good_size(sides[1], True)
        if key not in self._boxes:
            kernel, lags = np.zeros(padded, np.float32), []
            for n, span in zip(self.shape, box, strict=True):
                lags.append(np.arange(1 - span.stop, n - span.start))
            shifted = (lag + span.start for lag, span in zip(lags, box, strict=True))
            kernel[np.ix_(*shifted)] = self._kernel(nthreads)[np.ix_(*lags)]
            self._boxes = dict(list(self._boxes.items())[-1:])
            self._boxes[key] = _laid_out(fft.r2c(kernel, inorm=2, nthreads=nthreads))
        return padded_convolution(model[box], self._boxes[key], padded, nthreads, self.shape)

    def _kernel(self, nthreads: int = 1) -> Image:
        return _inverse(self._transform, self._padded, nthreads)


class RoughConvolution(Convolution):
    """Convolution with hardly any padding, at a quarter of the cost.

    The PSF, which is as in PsfConvolution, is tapered to nothing at the image's width and wraps
    round, so its far sidelobes are wrong. The transfer function is then the exact operator's
    Rayleigh quotient for each wave under a sine envelope.
    """

    def __init__(self, psf: Image, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._padded = (fft.good_size(shape[0] + _GAP), fft.good_size(shape[1] + _GAP, True))
        for n, padded in zip(shape, self._padded, strict=True):
            taper, peak = _taper(np.arange(n) / n)[:, None], len(psf) // 2
            folded = np.zeros_like(psf, np.float32, shape=(padded, psf.shape[1]))
            np.multiply(psf[peak : peak + n], taper, out=folded[:n])
            folded[1 - n :] += psf[peak + 1 - n : peak] * taper[:0:-1]
            psf = folded.T
        self._middle = _middle_of(psf)
        self.transfer: Image = _laid_out(fft.r2c(np.ascontiguousarray(psf)).real)
        """On half of the Fourier plane."""

    def __call__(self, model: Image, nthreads: int = 1, transfer: Image | None = None) -> Image:
        """Filter an image, by default with the PSF."""
        transfer = self.transfer if transfer is None else transfer
        filtered = padded_convolution(model, transfer, self._padded, nthreads)
        filtered *= 1 / math.prod(self._padded)
        return filtered

    @property
    def rough(self) -> "RoughConvolution":
        return self

    def _kernel(self, nthreads: int = 1) -> Image:
        return _inverse(self.transfer, self._padded, nthreads) / math.prod(self._padded)


def _taper(lags: Vector) -> Image:
    """Return the autocorrelation of half a sine across the image, at shares of its width.

    It is flat at zero lag, so near sidelobes stay true, and it gives no wave a negative gain.
    """
    angles = np.pi * abs(lags)
    return np.asarray((1 - abs(lags)) * np.cos(angles) + np.sin(angles) / np.pi, np.float32)


def _middle_of(kernel: Image) -> Image:
    return kernel[np.ix_(*(np.r_[: KEPT + 1, -KEPT:0] % side for side in kernel.shape))]


def _inverse(transform: Image, padded: tuple[int, int], nthreads: int) -> Image:
    spectrum = transform.astype(np.complex64, "C")
    options = {"forward": False, "nthreads": nthreads, "allow_overwriting_input": True}
    return np.asarray(fft.c2r(spectrum, lastsize=padded[1], **options))


def _compact_part(model: Image) -> tuple[slice, slice] | None:
    """Return a box that holds all of a model, in eighths of the image, if it is small."""
    spans = []
    for axis, side in enumerate(model.shape):
        lit, step = np.flatnonzero(model.any(axis=1 - axis)), -(-side // 8)
        first, last = (lit[0] // step, lit[-1] // step + 1) if lit.size else (3, 5)
        if last - first > 4:
            return None
        spans.append(slice(int(first * step), int(min(last * step, side))))
    return spans[0], spans[1]


def padded_convolution(
    images: NDArray[np.float32],
    transform: NDArray[np.inexact[Any]],
    padded: tuple[int, int],
    nthreads: int = 1,
    shape: tuple[int, int] | None = None,
) -> NDArray[np.float32]:
    """Zero-pad the last two axes, filter by an unnormalised half-plane transform, and crop.

    The result has `shape`, or else that of the images.
    """
    *batch, mx, my = images.shape
    nx, ny = shape or (mx, my)
    if not batch and transform.flags.f_contiguous and min(padded) >= _LARGE:
        return _in_strips(images, transform.T, padded, nthreads, (nx, ny))
    x_axis, y_axis = (len(batch),), (len(batch) + 1,)
    rows = np.zeros((*batch, nx, padded[1]), np.float32)
    rows[..., :mx, :my] = images
    # Rows of padding are never transformed along y, which saves a quarter of the work.
    spectrum = np.zeros((*batch, padded[0], padded[1] // 2 + 1), np.complex64)
    field = spectrum[..., :nx, :]
    fft.r2c(rows[..., :mx, :], axes=y_axis, out=field[..., :mx, :], nthreads=nthreads)
    fft.c2c(spectrum, axes=x_axis, out=spectrum, nthreads=nthreads)
    spectrum *= transform
    fft.c2c(spectrum, axes=x_axis, forward=False, out=spectrum, nthreads=nthreads)
    fft.c2r(field, axes=y_axis, lastsize=padded[1], forward=False, out=rows, nthreads=nthreads)
    return np.ascontiguousarray(rows[..., :ny])


def _laid_out(transform: NDArray[Any]) -> NDArray[Any]:
    """Return a transform in the order that `padded_convolution` reads fastest."""
    return np.array(transform, order="F" if len(transform) >= 2 * _LARGE else "C")


def _in_strips(
    image: Image,
    columns: NDArray[Any],
    padded: tuple[int, int],
    nthreads: int,
    shape: tuple[int, int],
) -> Image:
    """`padded_convolution` by a transform's `columns`, without ever holding the padded image."""
    (mx, my), (nx, ny) = image.shape, shape
    half, result = np.empty((max(mx, nx), len(columns)), np.complex64), np.empty(shape, np.float32)

    def along_rows(span: slice) -> None:
        rows = np.zeros((span.stop - span.start, padded[1]), np.float32)
        rows[:, :my] = image[span]
        fft.r2c(rows, axes=(1,), out=half[span])

    def along_columns(span: slice) -> None:
        strip = np.empty((span.stop - span.start, padded[0]), np.complex64)
        strip[:, :mx], strip[:, mx:] = half[:mx, span].T, 0
        fft.c2c(strip, axes=(1,), out=strip)
        strip *= columns[span]
        fft.c2c(strip, axes=(1,), out=strip, forward=False)
        half[:nx, span] = strip[:, :nx].T

    def back(span: slice) -> None:
        result[span] = fft.c2r(half[span], axes=(1,), lastsize=padded[1], forward=False)[:, :ny]

    # Each strip has one thread, so that the number of threads does not change the last bits.
    with ThreadPoolExecutor(nthreads) as pool:
        for work, length in ((along_rows, mx), (along_columns, len(columns)), (back, nx)):
            spans = [slice(at, min(at + _STRIP, length)) for at in range(0, length, _STRIP)]
            list(pool.map(work, spans) if nthreads > 1 else map(work, spans))
    return result
