"""Visibilities as they were read: compact blocks of rows and channels, which wait in a store."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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


@dataclass
class Collected:
    """What was read for one plane, with one entry in each list for each piece."""

    pieces: list[Piece] = field(default_factory=list)
    noise_scales: list[float] = field(default_factory=list)
    """The measured variance over that which the weights claim."""
    weight: float = 0.0
    moment: float = 0.0
    """Sum of weight times frequency in the frame of the image."""
    digest: int = 0
    """A checksum of the data and weights."""

    def tally(
        self,
        frequencies: Vector,
        data: NDArray[np.complex64],
        weight: NDArray[np.float32],
        doppler: float = 1.0,
    ) -> None:
        """Count rows as they are read. `doppler` is the factor to the image's frame."""
        totals = weight.sum(axis=0, dtype=np.float64)
        self.weight += float(totals.sum())
        self.moment += float((totals * frequencies).sum()) * doppler
        self.digest = zlib.crc32(weight.data, zlib.crc32(data.data, self.digest))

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
    """Return the usable visibilities of some pieces, a channel at a time within each."""
    total = sum(piece.count for piece in pieces)
    flat = Flat(np.empty((total, 3)), np.empty(total, np.complex64), np.empty(total, np.float32))
    first = 0
    for piece in pieces:
        span = slice(first, first + piece.count)
        first += piece.count
        weight, scale = piece.weight(), piece.frequencies / LIGHT_SPEED
        if piece.count == weight.size:
            uvw = flat.uvw[span].reshape(len(scale), -1, 3)
            np.multiply(piece.uvw(), scale[:, None, None], out=uvw)
            flat.data[span], flat.weight[span] = piece.data().T.ravel(), weight.T.ravel()
        else:
            channels, rows = np.nonzero(weight.T)
            np.multiply(piece.uvw().take(rows, axis=0), scale[channels, None], out=flat.uvw[span])
            flat.data[span] = piece.data()[rows, channels]
            flat.weight[span] = weight[rows, channels]
    return flat


def flattened(piece: Piece, values: NDArray[Any]) -> NDArray[Any]:
    """Put values of (rows, channels), (rows, 1) or (channels,) in the order of `flatten`."""
    weight = piece.weight()
    by_channel = np.broadcast_to(values, weight.shape).T
    return by_channel.ravel() if piece.count == weight.size else by_channel[weight.T != 0]


def spread(pieces: Sequence[Piece], values: Sequence[float] | Vector) -> Vector:
    """Turn one number for each piece into one for each visibility that `flatten` gives."""
    return np.repeat(np.asarray(values, np.float64), [piece.count for piece in pieces])
