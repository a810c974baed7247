"""Daubechies wavelet transforms of images of any size."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.polynomial import polynomial

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.priors.sara.wavelet_kernels import (
    Floats,
    analyse_level,
    synthesise_level,
)

PIXELS_PER_THREAD = 250_000
"""With fewer, starting a thread costs more than it saves."""


def daubechies_filter(order: int) -> Vector:
    """Return the minimum-phase low-pass filter with `order` vanishing moments."""
    halfband = [math.comb(order - 1 + k, k) for k in range(order)]
    centres = 1 - 2 * polynomial.polyroots(halfband).astype(complex)
    roots = centres + np.sqrt(centres**2 - 1)
    inside = np.where(np.abs(roots) < 1, roots, 1 / roots)
    taps: Vector = polynomial.polyfromroots([*inside, *[-1.0] * order]).real
    return taps * (math.sqrt(2) / float(taps.sum()))


class Wavelet:
    """The transform of an image that is zero beyond its edges. `synthesise` inverts `analyse`.

    Coefficients are one flat array: three sub-bands of details for each level from the finest,
    then the approximation. They equal PyWavelets' with mode='zero'. A `mirrored`
    wavelet has the filters reversed.
    """

    def __init__(
        self, order: int, shape: tuple[int, int], levels: int, mirrored: bool = False
    ) -> None:
        low = daubechies_filter(order)[:: -1 if mirrored else 1]
        high = low[::-1] * np.tile([-1, 1], order)
        taps = np.stack([low, high])[:, ::-1].reshape(2, order, 2).transpose(1, 0, 2)
        self._taps = taps.astype(np.float32).ravel()
        self._adjoint_taps = taps[::-1].transpose(0, 2, 1).astype(np.float32).ravel()
        self._shapes: list[tuple[int, int]] = []
        self._details: list[slice] = []
        (nx, ny), start = shape, 0
        for _ in range(levels):
            nx, ny = (nx + 1) // 2 + order - 1, (ny + 1) // 2 + order - 1
            self._shapes.append((nx, ny))
            self._details.append(slice(start, start + 3 * nx * ny))
            start += 3 * nx * ny
        self._smooth = slice(start, start + nx * ny)
        self.size = start + nx * ny

    def analyse(self, image: Image, coefficients: Floats, nthreads: int = 1) -> None:
        """Add the transform of `image` to `coefficients`."""
        for level in self._levels(image, coefficients):
            _run(analyse_level, self._taps, *level, nthreads)

    def synthesise(self, coefficients: Floats, image: Image, nthreads: int = 1) -> None:
        """Add the image that has these `coefficients` to `image`."""
        for level in reversed(self._levels(image, coefficients)):
            _run(synthesise_level, self._adjoint_taps, *level, nthreads)

    def _levels(self, image: Image, coefficients: Floats) -> list[tuple[Image, Floats, Floats]]:
        """Return the image, approximation and details of each level, with zeros in between."""
        between = [np.zeros(shape, np.float32) for shape in self._shapes[:-1]]
        smooth = [*(level.ravel() for level in between), coefficients[self._smooth]]
        details = [coefficients[part].reshape(3, -1) for part in self._details]
        return list(zip([image, *between], smooth, details, strict=True))


class Dirac:
    """The basis of pixels, with the methods of a `Wavelet`."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.size = shape[0] * shape[1]

    def analyse(self, image: Image, coefficients: Floats, nthreads: int = 1) -> None:
        coefficients += image.ravel()

    def synthesise(self, coefficients: Floats, image: Image, nthreads: int = 1) -> None:
        image += coefficients.reshape(image.shape)


def _run(
    kernel: Callable[[Floats, Floats, Floats, Floats, int, int], None],
    taps: Floats,
    image: Image,
    smooth: Floats,
    details: Floats,
    nthreads: int,
) -> None:
    parts = min(nthreads, image.size // PIXELS_PER_THREAD)
    if parts <= 1:
        kernel(image, taps, smooth, details, 0, 1)
        return
    with ThreadPoolExecutor(parts) as pool:
        list(pool.map(lambda i: kernel(image, taps, smooth, details, i, parts), range(parts)))
