"""The baselines and times of a band, which number the cells of a table that all ranks share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.data.pieces import UNKNOWN, Labels, antennas_of, baselines_of
from casa_hyperairi.engine.data.visibilities import Batch
from casa_hyperairi.engine.terms.interferometer import Interferometer

MOST_CELLS = 2_000_000
"""Successive integrations share a slot if a table would otherwise be larger: 16 MB a column."""


@dataclass(frozen=True)
class Census:
    baselines: NDArray[np.int64]
    """Rising."""
    starts: Vector
    stops: Vector
    """The first and last time of each slot, in seconds."""

    @classmethod
    def of(cls, terms: Sequence[Interferometer], comm: Communicator, depth: int = 1) -> "Census":
        """For a table that has `depth` entries in each cell. Collective."""
        stored = {
            piece.labels for term in terms for view in term.pointings for piece in view.pieces
        }
        times, baselines = set[float](), set[int]()
        for labels in (rows() for rows in stored):
            times.update(np.unique(labels["time"]).tolist())
            baselines.update(np.unique(baselines_of(labels)).tolist())
        everyone = comm.gather([list(times), list(baselines)])
        all_times = np.unique([time for theirs, _ in everyone for time in theirs])
        all_baselines = np.unique([baseline for _, theirs in everyone for baseline in theirs])
        step = -(-len(all_times) * len(all_baselines) * depth // MOST_CELLS)
        last = np.arange(step - 1, len(all_times) + step - 1, step).clip(max=len(all_times) - 1)
        return cls(all_baselines.astype(np.int64), all_times[::step], all_times[last])

    @property
    def shape(self) -> tuple[int, int]:
        """That of a table: (baselines, slots)."""
        return len(self.baselines), len(self.starts)

    @cached_property
    def antennas(self) -> NDArray[np.int64]:
        """Their labels, rising. There are none if the data do not name them."""
        pairs = np.array(antennas_of(self.baselines))
        return np.unique(pairs[:, pairs[1] != UNKNOWN])

    @cached_property
    def ends(self) -> NDArray[np.intp]:
        """(2, baselines): the places in `antennas` of each one's lower and higher antenna."""
        return self.antennas.searchsorted(antennas_of(self.baselines))

    def slots(self, labels: Labels) -> NDArray[np.intp]:
        return self.starts.searchsorted(labels["time"], "right") - 1

    def cells(self, labels: Labels) -> NDArray[np.intp]:
        """Return each row's place in a flattened table."""
        rows = self.baselines.searchsorted(baselines_of(labels))
        return np.asarray(rows * len(self.starts) + self.slots(labels))

    def upright(self, batch: Batch, values: NDArray[Any]) -> NDArray[Any]:
        """Conjugate the values of rows whose higher antenna comes first, as tables have it last."""
        swapped = batch.of_rows(lambda labels: labels["first"] > labels["second"])
        return np.where(swapped, values.conj(), values) if swapped.any() else values

    def of_antennas(
        self, crossed: NDArray[Any], power: Vector, gains: NDArray[Any]
    ) -> tuple[NDArray[Any], Vector]:
        """Return the numerator and denominator of each antenna's best gain, given the others'.

        `crossed` and `power` are the sums of data and of model, times weight and the model's
        conjugate. They run over baselines on their first axis, and `gains` over antennas.
        """
        (low, high), (of_low, of_high) = self.ends, self._incidence
        flat = (len(low), -1)
        above = of_low @ (crossed * gains[high]).reshape(flat)
        above += of_high @ (crossed.conj() * gains[low]).reshape(flat)
        squares = abs(gains) ** 2
        below = of_low @ (power * squares[high]).reshape(flat)
        below += of_high @ (power * squares[low]).reshape(flat)
        return above.reshape(gains.shape), below.reshape(gains.shape)

    @cached_property
    def _incidence(self) -> list[Any]:
        count, shape = len(self.baselines), (len(self.antennas), len(self.baselines))
        return [sparse.csr_array((np.ones(count), (end, range(count))), shape) for end in self.ends]
