"""One plane's visibilities: compact while they wait, and flat, a batch at a time, when used."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.data.store import Stored
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED


@dataclass(frozen=True, slots=True)
class Piece:
    """Some rows of one spectral window, in those of its channels that fall in one plane."""

    uvw: Stored
    """(rows, 3) in metres, shared with the other planes of these rows."""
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


@dataclass(frozen=True)
class Batch:
    """Usable visibilities, one to a row."""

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


def flatten(pieces: Sequence[Piece]) -> Batch:
    """Return the usable visibilities of some pieces."""
    total = sum(piece.count for piece in pieces)
    batch = Batch(np.empty((total, 3)), np.empty(total, np.complex64), np.empty(total, np.float32))
    first = 0
    for piece in pieces:
        span = slice(first, first + piece.count)
        first += piece.count
        weight, scale = piece.weight(), piece.frequencies / LIGHT_SPEED
        if piece.count == weight.size:
            uvw = batch.uvw[span].reshape(len(scale), -1, 3)
            np.multiply(piece.uvw(), scale[:, None, None], out=uvw)
            batch.data[span], batch.weight[span] = piece.data().T.ravel(), weight.T.ravel()
        else:
            channels, rows = np.nonzero(weight.T)
            np.multiply(piece.uvw().take(rows, axis=0), scale[channels, None], out=batch.uvw[span])
            batch.data[span] = piece.data()[rows, channels]
            batch.weight[span] = weight[rows, channels]
    return batch


def frequencies_of(pieces: Sequence[Piece]) -> Vector:
    """Return the frequency of each visibility that `flatten` gives."""
    return np.concatenate(
        [np.repeat(piece.frequencies, np.count_nonzero(piece.weight(), axis=0)) for piece in pieces]
    )


def spread(pieces: Sequence[Piece], values: Sequence[float] | Vector) -> Vector:
    """Turn one number for each piece into one for each visibility of their batch."""
    return np.repeat(np.asarray(values, np.float64), [piece.count for piece in pieces])
