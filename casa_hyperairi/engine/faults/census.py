"""The baselines and times of a band, which number the cells of a table that all ranks share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.data.pieces import UNKNOWN, Labels, antennas_of, baselines_of
from casa_hyperairi.engine.terms.band import Band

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
    def of(cls, band: Band) -> "Census":
        """Collective."""
        stored = {rows for term in band.terms for view in term.pointings for rows in view.labels}
        times, baselines = set[float](), set[int]()
        for labels in (rows() for rows in stored):
            times.update(np.unique(labels["time"]).tolist())
            baselines.update(np.unique(baselines_of(labels)).tolist())
        everyone = band.comm.gather([list(times), list(baselines)])
        all_times, all_baselines = (
            np.unique(sum(lists, [])) for lists in zip(*everyone, strict=True)
        )
        step = -(-len(all_times) * len(all_baselines) // MOST_CELLS)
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


def summed(band: Band, tables: list[NDArray[Any]], shape: tuple[int, ...]) -> Vector:
    """Add real tables of my planes over the band, to the same sum on any number of ranks."""
    total = np.zeros(shape)
    for table in tables:
        total += table.astype(np.float32)
    return band.comm.sum(total).astype(np.float32).astype(np.float64)
