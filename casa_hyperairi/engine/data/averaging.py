"""Averaging each row's channels, as far as the field and the noise allow.

A plain mean over channels dims a source at the edge of the field by the square of its phase across
them, so at a high dynamic range it can average next to nothing. Here a stretch of channels becomes
a few weighted visibilities at the nodes of its Gaussian quadrature, of which one would be the plain
mean. Their image, PSF and sum of weights are those of the channels, to the gridder's accuracy.
Rows are never joined, so every gain, antenna and integration can still be told apart.

What is left out must be noise. Wild samples and loud channels are kept as they are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.engine.data.weighting import Scheme, on_grid
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED, accuracy_for

FEWEST_CHANNELS, FEWEST_VISIBILITIES = 8, 10**6
"""Of a plane. With fewer there is too little to gain."""
_LEAST_GAIN = 2.5
"""A node takes so many times the memory of a sample."""
_LONGEST = 14.5
"""Radians from the middle of a stretch to its end. The most nodes hold that to 1e-7."""
_STEEPEST = 5.0
"""The spectral index that is allowed for."""
_WILD, _LOUD = 20.0, 2.0
"""Times the mean power of the noise: in a sample, which noise reaches once in 10^9, and in a
channel. Both are below what the search for bad data acts on."""
_SURE = 6.0
"""Standard errors by which a loud channel must stand out as well."""
_PROBED_ROWS = 64
_MOST_FITS = 3
"""Each may show more loud channels."""
_ROUNDING = 1e-10
"""The power of single precision's errors, over that of the data, with a margin."""


class Averages(NamedTuple):
    """Each array has one entry for each node."""

    rows: NDArray[np.int32]
    frequencies: Vector
    values: NDArray[np.complex64]
    """(arrays, nodes)"""
    weight: NDArray[np.float32]
    whole: Mask
    """This alone has one for each channel: whether it was kept as it is in every row."""


@dataclass(frozen=True)
class Averaging:
    """For an image on `grid` with the weights of `scheme`."""

    grid: Grid
    scheme: Scheme
    standard: bool
    """Whether tclean's standard gridder sets the longest baseline."""
    reach: float = 1.0
    """The sky that is kept whole, in widths of the image."""

    def __call__(
        self,
        uvw: Vector,
        frequencies: Vector,
        values: Sequence[NDArray[np.complex64]],
        weight: NDArray[np.float32],
        count: int,
    ) -> Averages | None:
        """Average arrays of (rows, channels), the data first, of a plane of `count` visibilities.

        Return None if that would not pay.
        """
        from casa_hyperairi.engine.data.quadrature import fit_rows

        probed = np.flatnonzero(weight.any(axis=1))
        probed = probed[:: max(1, len(probed) // _PROBED_ROWS)]
        some = values[0][probed].astype(complex), weight[probed].astype(float)
        if (noise := _noise_power(*some)) is None:
            return None
        power, variance, amplitude = noise
        accuracy = accuracy_for(math.sqrt(variance / count), amplitude)
        rates = self._rates(uvw) + _STEEPEST / frequencies[0]
        stretches, stacked = self._stretches(uvw, frequencies, rates), np.stack(values)
        size = np.count_nonzero(weight)
        places = np.empty(size, np.int32), np.empty(size)
        found: Any = (
            *places,
            np.empty((len(values), size), np.complex64),
            np.empty(size, np.float32),
        )
        whole = _standing_out(*some, power)
        for _ in range(_MOST_FITS):
            left, stretches[:, whole] = np.zeros((2, len(frequencies))), -1
            given = frequencies, stacked, weight, stretches, rates, accuracy, _WILD * power
            nodes = fit_rows(*given, found, left)
            if not (loud := _loud(left[0], left[1], power)).any():
                break
            whole |= loud
        if _LEAST_GAIN * nodes > size or loud.any():
            return None
        rows, frequencies, means, weights = (array[..., :nodes].copy() for array in found)
        return Averages(rows, frequencies, means, weights, whole)

    def _rates(self, uvw: Vector) -> Vector:
        """Return the most radians for each Hz between a source and a pixel of the image."""
        (nx, ny), (dx, dy), reach = self.grid.shape, self.grid.cell, self.reach
        spans = (1 + reach) * nx * dx / 2, (1 + reach) * ny * dy / 2
        depth = min(1.0, (reach * self.grid.radius) ** 2)
        return np.asarray(np.einsum("ri,i->r", abs(uvw), [*spans, depth]) * 2 * np.pi / LIGHT_SPEED)

    def _stretches(self, uvw: Vector, frequencies: Vector, rates: Vector) -> NDArray[np.int32]:
        """Number them. None crosses a uv cell of the weights, so those stay tclean's."""
        offsets, band = frequencies - frequencies[0], frequencies[-1] - frequencies[0]
        parts = np.ceil(rates * band / (2 * _LONGEST)).clip(max=len(frequencies))
        numbers = np.outer((parts / (1.001 * band)).astype("f"), offsets.astype("f")).astype("i4")
        if self.scheme.needs_density:
            scale, shift = self.scheme.uv_cells(self.grid)
            for cells in (abs(uvw[:, :2]) * scale / LIGHT_SPEED).T:
                numbers += (np.outer(cells, frequencies) + shift).clip(max=2**28).astype("i4")
        numbers[~on_grid(uvw * (frequencies[-1] / LIGHT_SPEED), self.grid, self.standard)] = -1
        return numbers


class OutOfReach(Exception):
    """Every rank raises it together when data must be read again, keeping a wider sky whole."""

    def __init__(self, reach: float) -> None:
        super().__init__(f"The data must be averaged with a reach of {reach:g}.")
        self.reach = reach


def reach_for(positions: Vector, shape: tuple[int, int]) -> float:
    """Return the power of 2 that holds points at these pixels, with room for them to move."""
    widths = float((2 * abs(positions - np.floor_divide(shape, 2)) / shape).max(initial=0))
    return 1.0 if widths <= 1 else 2.0 ** math.ceil(math.log2(1.2 * widths))


def _noise_power(data: NDArray[Any], weight: Vector) -> tuple[float, float, float] | None:
    """Return the mean of weight times squared noise, a sample's variance, and its amplitude.

    They are from second differences of every other channel, in which a smooth sky cancels.
    """
    usable = (weight[:, :-4] > 0) & (weight[:, 2:-2] > 0) & (weight[:, 4:] > 0)
    if not usable.any():
        return None
    squares = abs(data[:, :-4] - 2 * data[:, 2:-2] + data[:, 4:])[usable] ** 2 / 6 / math.log(2)
    weight, size = weight[:, 2:-2][usable], abs(data[:, 2:-2][usable])
    power = max(np.median(weight * squares), _ROUNDING * np.median(weight * size**2))
    return float(power), float(np.median(squares)) / 2, float(np.median(size))


def _standing_out(data: NDArray[Any], weight: Vector, power: float) -> Mask:
    """Find loud channels before any fit, which would follow one at the end of a stretch."""
    usable, squares = weight > 0, abs(data) ** 2
    padded = np.pad(squares * usable, [(0, 0), (2, 2)])
    around = weight * np.max([padded[:, k:][:, : data.shape[1]] for k in (0, 1, 3, 4)], axis=0)
    # The product of sky and noise makes a bright sky's power scatter too.
    loud = weight * squares > around + power + np.sqrt(around * power)
    return np.asarray(3 * (loud & usable).sum(axis=0) > usable.sum(axis=0))


def _loud(sums: Vector, counts: Vector, power: float) -> Mask:
    return np.asarray(sums > power * (_LOUD * counts + _SURE * np.sqrt(counts) + _WILD))
