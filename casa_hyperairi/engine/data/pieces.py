"""Visibilities as they were read: compact blocks of rows and channels, which wait in a store."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.data.store import Stored
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED

Labels = NDArray[np.void]
"""For each row its `time` in seconds, and its `first` and `second` antenna."""
_LABEL = np.dtype([("time", "f8"), ("first", "i4"), ("second", "i4")])
AVERAGED = 0.0
UNKNOWN = 2**31 - 1
"""The second antenna of a row whose antennas are not known. Its first then numbers its baseline."""


def labelled(time: ArrayLike, first: ArrayLike, second: ArrayLike) -> Labels:
    labels = np.empty(np.shape(first), _LABEL)
    labels["time"], labels["first"], labels["second"] = time, first, second
    return labels


def baselines_of(labels: Labels) -> NDArray[np.int64]:
    """Return one number for each pair of antennas, whichever of them comes first."""
    low, high = (pick(labels["first"], labels["second"]) for pick in (np.minimum, np.maximum))
    return np.asarray(low.astype(np.int64) << 32 | high)


def antennas_of(baselines: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the lower and the higher antenna of each baseline."""
    return baselines >> 32, baselines & 0xFFFFFFFF


@dataclass(frozen=True, slots=True)
class Piece:
    """Some rows of one spectral window, in those of its channels that fall in one plane."""

    uvw: Stored
    """(rows, 3) in metres, shared with the other planes of these rows."""
    labels: Stored
    """Their `Labels`, shared likewise."""
    frequencies: Vector
    """(channels,) in Hz."""
    data: Stored
    """(rows, channels) in Jy."""
    weight: Stored
    """(rows, channels): CASA's weights, summed over hands. 0 marks what is not to be used."""
    count: int
    """How many weights are above 0."""
    hands: int
    """How many correlations the weights are summed over."""
    window: int = 0
    """The number of its spectral window."""
    extras: Mapping[str, Stored] = field(default_factory=dict)
    """More arrays like `data`, for self-calibration: 'split' is half the difference of the hands,
    and 'known' is what has been taken from the data."""

    def usable(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return one value for each visibility, a channel at a time, from an array like `data`."""
        weight = self.weight()
        by_channel = np.broadcast_to(values, weight.shape).T
        return by_channel.ravel() if self.count == weight.size else by_channel[weight.T != 0]

    def of_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the same from one value for each row."""
        return self.usable(values[:, None])

    def of_channels(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the same from one value for each channel."""
        return self.usable(values)

    def exact_frequencies(self) -> Vector:
        """Return that of each visibility."""
        return self.usable(self.frequencies)

    def channels(self) -> Vector:
        """Return the same, but `AVERAGED` for those of a channel that is not there in full."""
        return self.exact_frequencies()

    def unpack(self, flat: "Flat") -> None:
        """Fill arrays with its usable visibilities."""
        weight, scale = self.weight(), self.frequencies / LIGHT_SPEED
        if self.count == weight.size:
            np.multiply(self.uvw(), scale[:, None, None], out=flat.uvw.reshape(len(scale), -1, 3))
            flat.data[:], flat.weight[:] = self.data().T.ravel(), weight.T.ravel()
        else:
            channels, rows = np.nonzero(weight.T)
            np.multiply(self.uvw().take(rows, axis=0), scale[channels, None], out=flat.uvw)
            flat.data[:], flat.weight[:] = self.data()[rows, channels], weight[rows, channels]


@dataclass(frozen=True, slots=True, kw_only=True)
class AveragedPiece(Piece):
    """Its `data`, `weight` and `extras` have one value for each node of `averaging`."""

    rows: Stored
    nodes: Stored
    """Their frequencies."""
    whole: Stored
    """Those of the channels that no row has averaged."""

    def usable(self, values: NDArray[Any]) -> NDArray[Any]:
        return values

    def of_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.take(self.rows(), axis=0)

    def of_channels(self, values: NDArray[Any]) -> NDArray[Any]:
        """A node takes the value of its nearest channel."""
        edges = (self.frequencies[1:] + self.frequencies[:-1]) / 2
        return np.asarray(values[edges.searchsorted(self.nodes())])

    def exact_frequencies(self) -> Vector:
        return self.nodes()

    def channels(self) -> Vector:
        return np.where(np.isin(nodes := self.nodes(), self.whole()), nodes, AVERAGED)

    def unpack(self, flat: "Flat") -> None:
        np.multiply(self.of_rows(self.uvw()), (self.nodes() / LIGHT_SPEED)[:, None], out=flat.uvw)
        flat.data[:], flat.weight[:] = self.data(), self.weight()


@dataclass(frozen=True)
class Tally:
    """Sums over visibilities as they were read. Those of successive rows add up."""

    count: int = 0
    weight: float = 0.0
    moment: float = 0.0
    """Sum of weight times frequency in the frame of the image."""
    digest: int = 0
    """The CRC-32 of the data and weights."""
    size: int = 0
    """Their bytes."""

    @classmethod
    def of(
        cls,
        frequencies: Vector,
        data: NDArray[np.complex64],
        weight: NDArray[np.float32],
        doppler: float = 1.0,
    ) -> "Tally":
        """`doppler` is the factor to the image's frame."""
        totals = weight.sum(axis=0, dtype=np.float64)
        sums = float(totals.sum()), float((totals * frequencies).sum()) * doppler
        digest = zlib.crc32(weight.data, zlib.crc32(data.data))
        return cls(int(np.count_nonzero(weight)), *sums, digest, data.nbytes + weight.nbytes)

    def __add__(self, later: "Tally") -> "Tally":
        digest = _product(self.digest, _shift(later.size)) ^ later.digest
        sums = self.weight + later.weight, self.moment + later.moment
        return Tally(self.count + later.count, *sums, digest, self.size + later.size)


def _product(first: int, second: int) -> int:
    """Multiply two polynomials modulo that of CRC-32. zlib does not lend Python its own."""
    product = 0
    for bit in range(31, -1, -1):
        product ^= second * (first >> bit & 1)
        second = second >> 1 ^ 0xEDB88320 * (second & 1)
    return product


@lru_cache(256)
def _shift(size: int) -> int:
    """Return the factor by which so many more bytes multiply a CRC-32."""
    if size < 2:
        return 1 << 31 - 8 * size
    return _product(_shift(size // 2), _shift(size - size // 2))


@dataclass
class Collected:
    """What was read for one plane, with one entry in each list for each piece."""

    pieces: list[Piece] = field(default_factory=list)
    noise_scales: list[float] = field(default_factory=list)
    """The measured variance over that which the weights claim."""
    tally: Tally = Tally()
    reach: float = math.inf
    """The sky that averaging has kept whole, in widths of the image."""

    def extend(self, pieces: Sequence[Piece], scale: float | None) -> float:
        """Take in pieces that share a noise scale, and return that.

        When too few data were left to measure it, they are taken to be all noise.
        """
        if scale is None:
            powers = (p.weight() * np.abs(p.data()).astype(np.float64) ** 2 for p in pieces)
            scale = float(sum(map(np.sum, powers))) / (2 * sum(piece.count for piece in pieces))
        scale = scale or 1.0  # Q, U or V of a simulation may be 0 throughout.
        self.pieces += pieces
        self.noise_scales += [scale] * len(pieces)
        return scale


@dataclass(frozen=True)
class Flat:
    """The usable visibilities of some pieces, one to a row."""

    uvw: Vector
    """(n, 3) in wavelengths."""
    data: NDArray[np.complex64]
    weight: NDArray[np.float32]


def batch_size(grid: Grid) -> int:
    """Return how many visibilities to grid at once, so that the FFTs stay the lesser cost."""
    return min(max(2**17, grid.shape[0] * grid.shape[1]), 2**23)


def group_pieces(pieces: Sequence[Piece], size: int) -> list[slice]:
    """Split the pieces into runs of about `size` visibilities."""
    runs, first, count = [], 0, 0
    for index, piece in enumerate(pieces):
        count += piece.count
        if count >= size or index == len(pieces) - 1:
            runs.append(slice(first, index + 1))
            first, count = index + 1, 0
    return runs


def flatten(pieces: Sequence[Piece]) -> Flat:
    """Return the usable visibilities of some pieces."""
    total = sum(piece.count for piece in pieces)
    flat = Flat(np.empty((total, 3)), np.empty(total, np.complex64), np.empty(total, np.float32))
    first = 0
    for piece in pieces:
        span = slice(first, first + piece.count)
        first += piece.count
        piece.unpack(Flat(flat.uvw[span], flat.data[span], flat.weight[span]))
    return flat


def spread(pieces: Sequence[Piece], values: Sequence[float] | Vector) -> Vector:
    """Turn one number for each piece into one for each visibility that `flatten` gives."""
    return np.repeat(np.asarray(values, np.float64), [piece.count for piece in pieces])
