"""Sums of data times a model, by baseline, time, frequency and hand: all that a gain fit needs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.data.pieces import Piece
from casa_hyperairi.engine.data.sample import sum_by
from casa_hyperairi.engine.data.visibilities import Batch
from casa_hyperairi.engine.faults.census import Census
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.meter import metered

Pairs: TypeAlias = Callable[[int], Iterator[tuple[Batch, NDArray[Any], NDArray[Any]]]]
"""Yields each batch of my plane k, with the values to explain and the model that is to."""

_GROUPS = 4
"""The band is cut into so many, which is enough for a delay of up to a turn across it."""
_NARROW = 0.02
"""No group is narrower than this fraction of its frequency."""


@dataclass(frozen=True)
class Tables:
    """Arrays are (baselines, slots, groups, hands), with the lower antenna first."""

    crossed: NDArray[np.complex128]
    """The sum of weight times data times the model's conjugate."""
    power: Vector
    """That of weight times the model's square. Its last axis has one entry, for each hand alike."""

    def misfits(self, products: NDArray[Any]) -> Vector:
        """Return each cell's chi-square, of mean 1, if the model is multiplied by `products`."""
        left = abs(self.crossed - products * self.power) ** 2 / 2
        return np.asarray(
            np.divide(left, self.power, out=np.zeros_like(left), where=self.power > 0)
        )


class Tabulator:
    """Makes the tables of one band, the same on every rank. Every method is collective."""

    def __init__(self, band: Band, by_frequency: bool = True) -> None:
        self.band = band
        pieces = [piece for term in band.terms for view in term.pointings for piece in view.pieces]
        ends = band.gather(f for piece in pieces for f in piece.frequencies[[0, -1]])
        self._lowest, span = ends.min(), np.log(ends.max() / ends.min())
        self._step = max(1.001 * span / _GROUPS, _NARROW) if by_frequency else np.inf
        self._by_frequency = by_frequency
        found: dict[int, list[float]] = {}
        for piece in pieces:
            for key, frequency in zip(self._keys(piece).tolist(), piece.frequencies, strict=True):
                low, high = found.get(key, (frequency, frequency))
                found[key] = [float(min(low, frequency)), float(max(high, frequency))]
        ranges = [pair for theirs in band.comm.gather(list(found.items())) for pair in theirs]
        self._groups = np.unique([key for key, _ in ranges])
        self.windows = self._groups // _GROUPS
        """That of each group."""
        spans = (
            [f for key, pair in ranges if key == group for f in pair] for group in self._groups
        )
        self.frequencies = np.array([(min(span) + max(span)) / 2 for span in spans])
        split = by_frequency and band.gather("split" in piece.extras for piece in pieces).any()
        self.hands = 2 if split else 1
        self.census = Census.of(band.terms, band.comm, len(self._groups))

    def tables(self, pairs: Pairs) -> Tables:
        census, shape = self.census, (*self.census.shape, len(self._groups))
        size = int(np.prod(shape))

        def tally(k: int) -> NDArray[np.float32]:
            sums = np.zeros((1 + 2 * self.hands, size))
            for batch, data, model in pairs(k):
                groups = batch.of_pieces(
                    lambda p: p.of_channels(self._groups.searchsorted(self._keys(p)))
                )
                cells = batch.of_rows(census.cells) * len(self._groups) + groups
                weight = 1 / (batch.variance() * self.band.terms[k].rounding * self.hands)
                sums[0] += sum_by(cells, weight * abs(model) ** 2, size)
                split = batch.extras.get("split", 0)
                for hand, values in enumerate(
                    [data + split, data - split] if self.hands > 1 else [data]
                ):
                    crossed = sum_by(
                        cells, weight * census.upright(batch, values * model.conj()), size
                    )
                    sums[1 + 2 * hand : 3 + 2 * hand] += crossed.real, crossed.imag
            return sums.astype(np.float32)

        with metered("Predicting", len(self.band.planes)):
            total = self.band.summed(tally, (1 + 2 * self.hands, size)).astype(float)
        crossed = (total[1::2] + 1j * total[2::2]).T.reshape(*shape, self.hands)
        return Tables(crossed, total[0].reshape(*shape, 1))

    def baselines(self) -> Vector:
        """Return (2, baselines, slots): u and v over the frequency, in seconds."""
        census, size = self.census, int(np.prod(self.census.shape))

        def tally(k: int) -> NDArray[np.float32]:
            sums = np.zeros((3, size))
            for _, batch in self.band.terms[k].batches():
                cells = batch.of_rows(census.cells)
                sign = batch.of_rows(lambda labels: np.sign(labels["second"] - labels["first"]))
                columns = *(batch.uvw[:, :2].T * sign / batch.frequencies()), np.ones(len(cells))
                sums += [sum_by(cells, column, size) for column in columns]
            return sums.astype(np.float32)

        sums = self.band.summed(tally, (3, size)).astype(float)
        return np.asarray(sums[:2] / sums[2].clip(1)).reshape(2, *census.shape)

    def _keys(self, piece: Piece) -> NDArray[np.int64]:
        parts = (np.log(piece.frequencies / self._lowest) // self._step).astype(np.int64)
        return np.asarray(parts.clip(0, _GROUPS - 1) + _GROUPS * piece.window * self._by_frequency)
