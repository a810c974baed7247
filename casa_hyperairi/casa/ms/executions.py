"""The executions that a part's rows belong to, and the rows on which its noise is measured."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.ms.rows import RowReader
from casa_hyperairi.casa.ms.selection import Part
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.data.noise import Tracks
from casa_hyperairi.engine.data.pieces import Labels, baselines_of, labelled
from casa_hyperairi.parallel.parcels import shared_out

ANTENNAS_PER_MS = 2**16
"""An antenna's label is its number plus this for each MeasurementSet before its own."""
_PAUSE = 6 * 3600.0
"""Seconds. Data after a longer one are another execution, whatever their OBSERVATION_ID."""
_BLOCK, _MOST_BLOCKS = 2**15, 32
"""Tracks are chosen from so many blocks of rows, and from the first of each execution."""


def labels_of(reader: RowReader, part: Part, rows: slice) -> Labels:
    antennas = (reader.column(f"ANTENNA{n}", rows) + ANTENNAS_PER_MS * part.ms for n in (1, 2))
    return labelled(reader.column("TIME", rows), *antennas)


@dataclass(frozen=True)
class Executions:
    """They are numbered from 0. The weights of each may be on a scale of their own."""

    starts: Vector
    """The times at which data go on after a pause."""
    keys: NDArray[np.int64]
    """Of each, rising."""

    def of(self, times: Vector, observations: NDArray[np.integer]) -> NDArray[np.intp]:
        """Return those of rows with this TIME and OBSERVATION_ID."""
        return self.keys.searchsorted(_keys(self.starts, times, observations))


def _keys(starts: Vector, times: Vector, observations: NDArray[np.integer]) -> NDArray[np.int64]:
    return np.asarray(starts.searchsorted(times, "right") * 2**32 + observations, np.int64)


def survey_rows(
    reader: RowReader, part: Part, comm: Communicator
) -> tuple[Executions, Tracks, NDArray[np.intp]]:
    """Return a part's executions, its tracks, and the executions of their rows. Collective."""
    blocks = [slice(first, first + _BLOCK) for first in range(0, len(part.rows), _BLOCK)]
    seen = shared_out(comm, partial(_moments, reader), blocks)
    times = np.unique(np.concatenate([own for own, _ in seen]))
    starts = times[1:][np.diff(times) > _PAUSE]
    keys = [_keys(starts, *moments) for moments in seen]
    distinct, firsts = np.unique(np.concatenate(keys), return_index=True)
    executions = Executions(starts, distinct)
    openings = np.cumsum([len(own) for own in keys]).searchsorted(firsts, "right")
    even = np.linspace(0, len(blocks) - 1, min(len(blocks), _MOST_BLOCKS)).round().astype(int)

    def described(block: slice) -> tuple[NDArray[Any], ...]:
        labels, length = labels_of(reader, part, block), np.square(reader.uvw(block)[:, :2])
        own = executions.of(labels["time"], reader.column("OBSERVATION_ID", block))
        return block.start + np.arange(len(labels)), labels, length.sum(axis=1), own

    columns = shared_out(comm, described, [blocks[n] for n in np.union1d(even, openings)])
    rows, labels, lengths, own = map(np.concatenate, zip(*columns, strict=True))
    tracks = Tracks.choose(baselines_of(labels), labels["time"], lengths)
    return executions, Tracks(rows[tracks.rows], tracks.runs, tracks.linked), own[tracks.rows]


def _moments(reader: RowReader, block: slice) -> tuple[Vector, NDArray[np.int64]]:
    """Return a block's distinct pairs of TIME and OBSERVATION_ID."""
    pairs = reader.column("TIME", block) + 1j * reader.column("OBSERVATION_ID", block)
    pairs = np.unique(pairs[np.r_[True, pairs[1:] != pairs[:-1]]])
    return pairs.real, pairs.imag.astype(np.int64)
