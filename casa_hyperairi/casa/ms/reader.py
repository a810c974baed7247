"""Reading visibilities into pieces for each plane, and measuring their noise on the way.

One thread reads a chunk while others work on the last ones. Ranks read a run of chunks each, and
send what is left of them to the planes' owners, so no row is read twice.
"""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.ms.chunks import Arrays, Chunk, Divider, Share
from casa_hyperairi.casa.ms.executions import survey_rows
from casa_hyperairi.casa.ms.layout import Layout, Route
from casa_hyperairi.casa.ms.rows import RowReader, open_part
from casa_hyperairi.engine.communicator import Communicator, Serial
from casa_hyperairi.engine.data.noise import NoiseProbe, Tracks
from casa_hyperairi.engine.data.pieces import AveragedPiece, Collected, Piece, Tally
from casa_hyperairi.engine.data.store import Store, Stored
from casa_hyperairi.engine.data.weighting import Density
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.meter import advance
from casa_hyperairi.parallel.layout import share
from casa_hyperairi.parallel.parcels import deliver
from casa_hyperairi.threads import in_order

MOST_THREADS = 6
"""One thread cannot read fast enough for more."""
_NO_ROWS = np.zeros(0, np.intp)


@dataclass
class Loaded:
    """What one rank has read."""

    planes: dict[int, Collected]
    invalid: int = 0
    """Visibilities that were left out although they are not flagged."""
    scales: dict[tuple[str, int, int], list[float]] = field(default_factory=dict)
    """For each MeasurementSet, spw and execution, the noise scale in each plane that it reached."""


def collect(
    layout: Layout,
    channels: Collection[int],
    store: Store,
    comm: Communicator | None = None,
    nthreads: int = 1,
) -> Loaded:
    """Read what my output channels need, and meter the rows of every route. Collective."""
    comm, averaged, counts = comm or Serial(), set(layout.averaged), layout.visibilities.tolist()
    loaded = Loaded({channel: Collected() for channel in channels})
    for channel in averaged & set(channels):
        loaded.planes[channel].reach = layout.reach
    everyone = [set(theirs) for theirs in comm.gather(list(channels))]
    for route in layout.routes:
        # A model to subtract is predicted for a whole route, so each rank takes its own channels.
        shared = not layout.subtracted and len(list(route.part.chunks())) >= comm.size
        owners = everyone if shared else [set(channels)]
        taps = {c: tap for c, tap in route.taps.items() if any(c in own for own in owners)}
        if not taps:
            advance(len(route.part.rows))
            continue
        divider = Divider(layout, route, taps, {c: counts[c] for c in averaged})
        with open_part(route.part) as reader:
            _collect_route(
                reader, divider, comm if shared else Serial(), owners, loaded, store, nthreads
            )
    return loaded


def band_density(layout: Layout, comm: Communicator, nthreads: int = 1) -> Density:
    """Return the density of all the selected data, in the cube or not, as tclean's. Collective."""
    density, plain = Density(layout.grid, layout.scheme), replace(layout, gains=None)
    turns, count = itertools.count(), int(layout.visibilities.sum())

    def chunks() -> Iterator[tuple[Route, Chunk]]:
        for route in layout.routes:
            every = list(route.part.chunks())
            runs = share(len(every), comm) if len(every) >= comm.size else None
            with open_part(route.part) as reader:
                for number, rows in enumerate(every):
                    if next(turns) % comm.size == comm.rank if runs is None else number in runs:
                        yield route, Chunk.read(reader, route, rows, slice(None))
                        advance((rows.stop - rows.start) * comm.size)

    def weighed(pair: tuple[Route, Chunk]) -> tuple[Vector, NDArray[np.float32]]:
        found, frequencies = (
            pair[1].centred(plain, pair[0], _NO_ROWS),
            pair[0].part.window.frequencies,
        )
        data, weight = found.intensity.mean, found.intensity.weight / found.intensity.hands.clip(1)
        means = layout.averaged and layout.averaging(found.uvw, frequencies, [data], weight, count)
        if means:
            return found.uvw[means.rows] * (means.frequencies[:, None] / LIGHT_SPEED), means.weight
        rows, channels = np.nonzero(weight)
        return found.uvw[rows] * (frequencies[channels, None] / LIGHT_SPEED), weight[rows, channels]

    for uvw, weight in in_order(weighed, chunks(), min(nthreads, MOST_THREADS)):
        density.add(uvw, weight, np.ones(1, np.float32))
    # Rounding hides the order of the sum, which depends on the number of ranks.
    density.cells = comm.sum(density.cells).astype(np.float32).astype(np.float64)
    density.finish()
    return density


def _collect_route(
    reader: RowReader,
    divider: Divider,
    comm: Communicator,
    owners: Sequence[set[int]],
    loaded: Loaded,
    store: Store,
    nthreads: int,
) -> None:
    """`owners` has the channels of each rank."""
    layout, route, spans = divider.layout, divider.route, [t.span for t in divider.taps.values()]
    span = slice(min(s.start for s in spans), max(s.stop for s in spans))
    chunks = list(route.part.chunks())
    executions, tracks, of_tracks = survey_rows(reader, route.part, comm)
    sampled = [slice(*tracks.rows.searchsorted([rows.start, rows.stop])) for rows in chunks]
    receiver = _Receiver(
        route, [c for c in loaded.planes if c in divider.taps], tracks, sampled, store
    )

    def divide(pair: tuple[int, Chunk]) -> dict[int, Any]:
        number, chunk = pair
        own = executions.of(chunk.labels["time"], chunk.observations)
        rows, shares = divider(chunk, own, tracks.rows[sampled[number]] - chunks[number].start)
        theirs = ([s for s in shares if s.channel in channels] for channels in owners)
        return {rank: (number, rows, shares) for rank, shares in enumerate(theirs) if shares}

    with ExitStack() as stack:
        known = layout.subtracted and stack.enter_context(layout.subtracted(route, span))
        read = (
            (
                n,
                replace(
                    Chunk.read(reader, route, chunks[n], span), known=known(n) if known else None
                ),
            )
            for n in share(len(chunks), comm)
        )
        parcels = stack.enter_context(closing(in_order(divide, read, min(nthreads, MOST_THREADS))))
        turns = -(-len(chunks) // comm.size)
        for _ in range(turns):
            for parcel in deliver(comm, next(parcels, {})).values():
                receiver.take(*parcel)
            advance(len(route.part.rows) / turns)
    receiver.hand_over(loaded, of_tracks)


class _Receiver:
    """Stores my planes' shares of a route's chunks, which may come in any order."""

    def __init__(
        self, route: Route, channels: list[int], tracks: Tracks, sampled: list[slice], store: Store
    ) -> None:
        self._route, self._sampled, self._store, self._invalid = route, sampled, store, 0
        self._probes = {channel: NoiseProbe(tracks) for channel in channels}
        self._tallies = {channel: np.zeros((len(sampled), 5)) for channel in channels}
        self._pieces: dict[tuple[int, int], dict[int, Piece]] = defaultdict(dict)

    def take(self, number: int, rows: Sequence[Any], shares: Sequence[Any]) -> None:
        stored = [(n, self._store.put(uvw), self._store.put(labels)) for n, uvw, labels in rows]
        for channel, invalid, tally, probe, blocks in (Share(*entries) for entries in shares):
            self._invalid += invalid
            if not blocks:
                continue
            self._tallies[channel][number] = tally
            self._probes[channel].record(self._sampled[number], *probe)
            for (execution, uvw, labels), arrays in zip(stored, blocks, strict=True):
                if arrays:
                    self._pieces[channel, execution][number] = self._piece(
                        channel, uvw, labels, arrays
                    )

    def _piece(self, channel: int, uvw: Stored, labels: Stored, arrays: Arrays) -> Piece:
        window, count = self._route.part.window, int(np.count_nonzero(arrays["weight"]))
        stored = {name: self._store.put(array) for name, array in arrays.items()}
        values = self._route.taps[channel].frequencies, stored.pop("data"), stored.pop("weight")
        places = {name: stored.pop(name) for name in ("rows", "nodes", "whole") if name in stored}
        kind: Any = AveragedPiece if places else Piece
        piece: Piece = kind(
            uvw, labels, *values, count, window.counted, window.spw, dict(stored), **places
        )
        return piece

    def hand_over(self, loaded: Loaded, executions: NDArray[np.intp]) -> None:
        """`executions` are those of the tracks' rows."""
        loaded.invalid += self._invalid
        for channel, tallies in self._tallies.items():
            for count, weight, moment, digest, size in tallies.tolist():
                loaded.planes[channel].tally += Tally(
                    int(count), weight, moment, int(digest), int(size)
                )
        part = self._route.part
        for (channel, execution), found in sorted(self._pieces.items()):
            probe, pieces = self._probes[channel], [found[number] for number in sorted(found)]
            scale = probe.scale(executions == execution) or probe.scale()
            scale = loaded.planes[channel].extend(pieces, scale)
            key = str(part.vis), part.window.spw, execution
            loaded.scales.setdefault(key, []).append(
                scale * len(part.window.hands) / part.window.counted
            )
