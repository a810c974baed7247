"""Daubechies wavelet transforms of images of any size.

The loops are compiled with numba, because they take most of a SARA iteration: PyWavelets needs 8
times as long at 256 pixels a side, and 20 times at 1024.

An image is split into four phases: even and odd rows, by even and odd columns. With their rows
padded to the width of a sub-band, filtering along either axis, forward or adjoint, is the same
long loop over flat arrays, which the compiler vectorises. Work goes in strips of rows that fit the
cache; thread `part` of `parts` takes every `parts`-th strip.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.compiling import compiled

PIXELS_PER_THREAD = 250_000
"""With fewer, starting a thread costs more than it saves."""

Floats: TypeAlias = NDArray[np.float32]

STRIP_VALUES = 8192
"""In each of a strip's eight work arrays, so that all take 256 kB of the second-level cache."""
STRIP_LEAST_ROWS = 16
"""A strip reads up to 7 rows more than it writes, which would dominate a thinner one."""
ALONG_ROW: Any = np.int64(1)
"""A stride. For a literal 1, numba would compile the filter a second time."""
RUN = 1024
"""Values that are filtered together, so that their sums stay in the first-level cache."""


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


@compiled
def _add_two_taps(
    a0: Floats, b0: Floats, a1: Floats, b1: Floats, taps: Floats, low: Floats, high: Floats
) -> None:
    p0, q0, r0, s0 = taps[0], taps[1], taps[2], taps[3]
    p1, q1, r1, s1 = taps[4], taps[5], taps[6], taps[7]
    for i in range(len(low)):
        a, b, c, d = a0[i], b0[i], a1[i], b1[i]
        low[i] = low[i] + p0 * a + q0 * b + p1 * c + q1 * d
        high[i] = high[i] + r0 * a + s0 * b + r1 * c + s1 * d


@compiled
def _filter(a: Floats, b: Floats, taps: Floats, stride: int, low: Floats, high: Floats) -> None:
    """Add taps[t] @ (a, b)[i + t * stride] to (low, high)[i], for flattened 2 x 2 taps."""
    count = len(taps) // 4
    pair = np.zeros(8, np.float32)
    for start in range(0, len(low), RUN):
        stop = start + RUN
        for tap in range(0, count, 2):
            paired = tap + 1 < count
            for i in range(8):
                pair[i] = taps[4 * tap + i] if paired or i < 4 else 0.0
            first = start + tap * stride
            second = first + stride if paired else first
            _add_two_taps(
                a[first:], b[first:], a[second:], b[second:], pair,
                low[start:stop], high[start:stop],
            )  # fmt: skip


@compiled
def _clear(values: Floats) -> None:
    for i in range(len(values)):
        values[i] = 0.0


@compiled
def analyse_level(
    image: Floats, taps: Floats, smooth: Floats, details: Floats, part: int, parts: int
) -> None:
    """Add the approximation to `smooth` (mx * my) and the rest to `details` (3, mx * my)."""
    (nx, ny), lag = image.shape, len(taps) // 4 - 1
    mx, my = (nx + 1) // 2 + lag, (ny + 1) // 2 + lag
    strip = min(mx, max(STRIP_LEAST_ROWS, STRIP_VALUES // my))
    work = np.empty((8, (strip + lag) * my + lag), np.float32)
    for top in range(part * strip, mx, parts * strip):
        rows = min(strip, mx - top)
        start, stop, size = top * my, (top + rows) * my, rows * my
        for phase in range(4):
            _clear(work[phase, : size + lag * my])
            _clear(work[4 + phase, : size + lag])
        for x in range(max(0, 2 * (top - lag)), min(nx, 2 * (top + rows))):
            at = (x // 2 - top + lag) * my + lag
            line, even, odd = image[x], work[2 * (x % 2), at:], work[2 * (x % 2) + 1, at:]
            for y in range(ny // 2):
                even[y], odd[y] = line[2 * y], line[2 * y + 1]
            if ny % 2:
                even[ny // 2] = line[ny - 1]
        _filter(work[0], work[2], taps, my, work[4, :size], work[6, :size])
        _filter(work[1], work[3], taps, my, work[5, :size], work[7, :size])
        _filter(work[4], work[5], taps, ALONG_ROW, smooth[start:stop], details[1, start:stop])
        _filter(work[6], work[7], taps, ALONG_ROW, details[0, start:stop], details[2, start:stop])


@compiled
def synthesise_level(
    image: Floats, taps: Floats, smooth: Floats, details: Floats, part: int, parts: int
) -> None:
    """Add the adjoint of `analyse_level` to `image`, given the taps reversed and transposed."""
    (nx, ny), lag = image.shape, len(taps) // 4 - 1
    half, my = (nx + 1) // 2, (ny + 1) // 2 + lag
    strip = min(half, max(STRIP_LEAST_ROWS, STRIP_VALUES // my))
    work = np.empty((8, strip * my + lag), np.float32)
    for top in range(part * strip, half, parts * strip):
        rows = min(strip, half - top)
        start, size = top * my, rows * my
        for phase in range(8):
            _clear(work[phase, : size + lag])
        _filter(smooth[start:], details[0, start:], taps, my, work[4, :size], work[6, :size])
        _filter(details[1, start:], details[2, start:], taps, my, work[5, :size], work[7, :size])
        _filter(work[4], work[5], taps, ALONG_ROW, work[0, :size], work[1, :size])
        _filter(work[6], work[7], taps, ALONG_ROW, work[2, :size], work[3, :size])
        for x in range(2 * top, min(nx, 2 * (top + rows))):
            at = (x // 2 - top) * my
            line, even, odd = image[x], work[2 * (x % 2), at:], work[2 * (x % 2) + 1, at:]
            for y in range(ny // 2):
                line[2 * y] += even[y]
                line[2 * y + 1] += odd[y]
            if ny % 2:
                line[ny - 1] += even[ny // 2]
