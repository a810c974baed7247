"""Reading a part's columns in chunks of rows, and forming one Stokes parameter from its hands."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.casa.ms.selection import Indices, Part, SpectralWindow
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.casa.ms.tables import limit_tile_caches, open_table
from casa_hyperairi.errors import DataError

Rows: TypeAlias = NDArray[np.intp] | slice


@dataclass(frozen=True)
class Intensity:
    """Arrays of (rows, channels). Where the weight is 0, so are the values."""

    mean: NDArray[np.complex64]
    split: NDArray[np.complex64]
    """Half the difference of the hands in a sample of rows, or NaN if it tells nothing."""
    weight: NDArray[np.float32]
    """The hands' mean weight times the number of them that count."""
    hands: NDArray[np.float32]
    """That number."""
    invalid: Mask
    """Unflagged, but left out: NaN, infinite or exactly 0, or without a proper weight."""


@dataclass(frozen=True)
class Cells:
    """Some rows and channels as the table holds them. Any thread may work on them."""

    window: SpectralWindow
    flags: Mask
    values: NDArray[Any]
    """Both are (correlations, rows, channels)."""
    weights: NDArray[Any]
    """The same, or with one channel."""

    def intensity(
        self, sampled: Rows, either_hand: bool, gains: Callable[[str], NDArray[Any]] | None = None
    ) -> Intensity:
        """Combine the hands. Unless `either_hand` will do, any flagged correlation flags all.

        The data of a correlation are first divided by what `gains` gives for its name.
        """
        window, cells, flags = self.window, self.values, np.ascontiguousarray(self.flags)
        hands = window.hands
        data = [np.ascontiguousarray(cells[hand], np.complex64) for hand in hands]
        weights = [np.ascontiguousarray(self.weights[h], np.float32) for h in window.parallel_hands]
        proper = [(weight > 0) & (weight < np.inf) for weight in weights]
        weighed = dict(zip(window.parallel_hands, proper, strict=True))
        # A cross hand may well be 0, in a simulation. It is missing only if all the others are 0.
        good = [
            np.isfinite(d) & (d != 0) & weighed[h]
            if h in weighed
            else np.isfinite(d) & cells.any(axis=0) & proper[0] & proper[-1]
            for d, h in zip(data, hands, strict=True)
        ]
        if either_hand:
            unflagged = ~flags[list(hands)].all(axis=0)
            used = [ok & ~flags[hand] for ok, hand in zip(good, hands, strict=True)]
        else:
            unflagged = ~flags.any(axis=0)
            used = [unflagged & good[0] & good[-1]] * len(hands)
        for hand, values, wanted, factor in zip(hands, data, used, window.factors, strict=True):
            values[~wanted] = 0
            if gains:
                values /= gains(window.correlations[hand])
            if factor != 1:
                values *= factor.conjugate()
        count = np.array(used).sum(axis=0, dtype=np.float32)
        counted = np.minimum(count, window.counted)
        total = sum(np.where(ok, weight, 0) for weight, ok in zip(weights, proper, strict=True))
        weight: NDArray[Any] = counted * (
            total / np.maximum(np.sum(proper, axis=0, dtype=np.float32), 1)
        )
        split = (data[0][sampled] - data[-1][sampled]) / 2
        # The other combination of the hands of Q, U or V may be far brighter than they are.
        split[(count[sampled] == 1) | (window.stokes in POLARISED)] = np.nan
        mean = data[0] if len(data) == 1 else (data[0] + data[1]) * (1 / np.maximum(count, 1))
        return Intensity(mean, split, weight, counted, unflagged & (count == 0))


class RowReader:
    """Chunks are slices of the part's rows, and `channels` are indices into its window."""

    def __init__(self, table: Any, part: Part) -> None:
        self._table, self._part = table, part
        self._chunk, self._rows = slice(0, 0), None
        self._has_spectrum = "WEIGHT_SPECTRUM" in table.colnames() and self._filled(
            "WEIGHT_SPECTRUM"
        )
        if not self._filled(part.column):
            raise DataError(
                f"vis: {part.column} of {part.vis} is empty, or not of the shape that its "
                f"SPECTRAL_WINDOW and POLARIZATION tables give for spw {part.window.spw}."
            )

    def column(self, name: str, chunk: slice) -> NDArray[Any]:
        return np.asarray(self._selected(chunk).getcol(name))

    def uvw(self, chunk: slice) -> Vector:
        return self.column("UVW", chunk).T

    def flags(self, chunk: slice, channels: Indices) -> Mask:
        """Return (correlations, rows, channels)."""
        flags: Mask = self._cells("FLAG", chunk, channels)
        flags[:, self.column("FLAG_ROW", chunk)] = True
        return flags

    def cells(self, chunk: slice, channels: Indices) -> Cells:
        """tclean never uses SIGMA, so that is not read."""
        if self._has_spectrum:
            weights = self._cells("WEIGHT_SPECTRUM", chunk, channels)
        else:
            weights = self.column("WEIGHT", chunk)[:, :, None]
        values = self._cells(self._part.column, chunk, channels)
        return Cells(self._part.window, self.flags(chunk, channels), values, weights)

    def close(self) -> None:
        if self._rows is not None:
            self._rows.close()

    def _selected(self, chunk: slice) -> Any:
        """Return a table of one chunk. One of the whole part would grow with the data."""
        if chunk != self._chunk:
            self.close()
            self._chunk = chunk
            self._rows = self._table.selectrows(self._part.rows[chunk].astype(np.int64))
        return self._rows

    def _cells(self, name: str, chunk: slice, channels: Indices) -> NDArray[Any]:
        """Return (correlations, rows, channels)."""
        low, high = int(channels.min()), int(channels.max())
        last = [len(self._part.window.correlations) - 1, high]
        cells: NDArray[Any] = self._selected(chunk).getcolslice(name, [0, low], last, [])
        if not np.array_equal(channels, np.arange(low, high + 1)):
            cells = cells[:, channels - low]
        return cells.transpose(0, 2, 1)

    def _filled(self, name: str) -> bool:
        if not self._table.iscelldefined(name, first := int(self._part.rows[0])):
            return False
        text = self._table.getcolshapestring(name, first, 1)[0]
        shape = [int(side) for side in text.strip("[]").split(",") if side]
        window = self._part.window
        return (
            len(shape) == 2
            and shape[0] == len(window.correlations)
            and shape[1] > window.channels.max()
        )


@contextmanager
def open_part(part: Part) -> Iterator[RowReader]:
    with open_table(part.vis) as table, closing(RowReader(table, part)) as reader:
        limit_tile_caches(table)
        yield reader
