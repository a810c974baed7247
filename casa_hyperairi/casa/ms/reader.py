"""Reading visibilities into pieces for each plane, and measuring their noise on the way."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from types import EllipsisType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.casa.geometry.resampling import Linear, Tap
from casa_hyperairi.casa.ms.layout import Layout, Route
from casa_hyperairi.casa.ms.rows import Intensity, RowReader, Rows, open_part
from casa_hyperairi.casa.ms.selection import Part
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.data.noise import NoiseProbe, Tracks
from casa_hyperairi.engine.data.pieces import Collected, Labels, Piece, baselines_of, labelled
from casa_hyperairi.engine.data.store import Store
from casa_hyperairi.engine.data.weighting import Density
from casa_hyperairi.engine.image.operator import LIGHT_SPEED, recentring_phase

ANTENNAS_PER_MS = 2**16
"""An antenna's label is its number plus this for each MeasurementSet before its own."""
_PAUSE = 6 * 3600.0
"""Seconds. Data after a longer one are another execution, whatever their OBSERVATION_ID."""
_HAND_SIGNS = {"R": 1, "X": 1, "L": -1, "Y": -1}
_NO_ROWS = np.zeros(0, np.intp)


@dataclass
class Loaded:
    """What one rank has read."""

    planes: dict[int, Collected]
    invalid: int = 0
    """Visibilities that were left out although they are not flagged."""
    scales: dict[tuple[str, int, int], list[float]] = field(default_factory=dict)
    """For each MeasurementSet, spw and execution, the noise scale in each plane that it reached."""


@dataclass(frozen=True)
class _Chunk:
    """Some rows of a route, towards the centre of the image."""

    uvw: Vector
    doppler: Vector
    intensity: Intensity
    known: NDArray[np.complex64] | None
    """What has been taken from the data."""


def collect(layout: Layout, channels: Collection[int], store: Store) -> Loaded:
    """Read what the given output channels need, and nothing else."""
    loaded = Loaded({channel: Collected() for channel in channels})
    for route in layout.routes:
        if not route.taps.keys().isdisjoint(channels):
            with open_part(route.part) as reader:
                _collect_route(reader, layout, route, store, loaded)
    return loaded


def band_density(layout: Layout, comm: Communicator) -> Density:
    """Return the density of all the selected data, in the cube or not, as tclean's. Collective."""
    density, turns = Density(layout.grid, layout.scheme), itertools.count()
    for route in layout.routes:
        window = route.part.window
        with open_part(route.part) as reader:
            for rows in route.part.chunks():
                if next(turns) % comm.size == comm.rank:
                    chunk = _read(reader, route, rows, slice(None), _NO_ROWS, layout.either_hand)
                    row, channel = np.nonzero(chunk.intensity.weight)
                    uvw = chunk.uvw[row] * (window.frequencies[channel, None] / LIGHT_SPEED)
                    density.add(
                        uvw,
                        chunk.intensity.weight[row, channel],
                        chunk.intensity.hands[row, channel],
                    )
    # Rounding hides the order of the sum, which depends on the number of ranks.
    density.cells = comm.sum(density.cells).astype(np.float32).astype(np.float64)
    density.finish()
    return density


def _collect_route(
    reader: RowReader, layout: Layout, route: Route, store: Store, loaded: Loaded
) -> None:
    taps = {channel: route.taps[channel] for channel in loaded.planes if channel in route.taps}
    span = slice(min(t.span.start for t in taps.values()), max(t.span.stop for t in taps.values()))
    labels, executions = _labels(reader, route.part)
    lengths = np.square(reader.uvw(slice(0, len(labels)))[:, :2]).sum(axis=1)
    tracks = Tracks.choose(baselines_of(labels), labels["time"], lengths)
    probes = {channel: NoiseProbe(tracks) for channel in taps}
    pieces: dict[tuple[int, int], list[Piece]] = defaultdict(list)
    interpolated = any(isinstance(tap, Linear) for tap in taps.values())
    for rows, known in _chunks(layout, route, span):
        where = slice(*np.searchsorted(tracks.rows, [rows.start, rows.stop]))
        sampled = tracks.rows[where] - rows.start
        with_split = slice(None) if layout.for_selfcal else sampled
        gains = (
            partial(_gains, layout.gains, labels[rows], route.part, span) if layout.gains else None
        )
        chunk = _read(reader, route, rows, span, with_split, layout.either_hand, known, gains)
        loaded.invalid += int(np.count_nonzero(chunk.intensity.invalid))
        # Interpolated channels are at frequencies of the image's frame already.
        uvw = chunk.uvw / chunk.doppler[:, None] if interpolated else chunk.uvw
        shift = 1.0 if interpolated else float(chunk.doppler.mean())
        groups = {
            execution: (own, store.put(uvw[own]), store.put(labels[rows][own]))
            for execution, own in _by_value(executions[rows])
        }
        for channel, tap in taps.items():
            columns = slice(tap.span.start - span.start, tap.span.stop - span.start)
            data, split, weight = _resample(chunk, tap, columns, with_split)
            extras = _extras(chunk, tap, columns, split) if layout.for_selfcal else {}
            split = split[sampled] if layout.for_selfcal else split
            if not weight.any():
                continue
            loaded.planes[channel].tally(tap.frequencies, data, weight, shift)
            probes[channel].record(where, data[sampled], split, weight[sampled])
            for execution, (own, places, names) in groups.items():
                if count := int(np.count_nonzero(weight[own])):
                    stored = store.put(data[own]), store.put(weight[own])
                    hands, spw = route.part.window.counted, route.part.window.spw
                    more = {name: store.put(values[own]) for name, values in extras.items()}
                    piece = Piece(places, names, tap.frequencies, *stored, count, hands, spw, more)
                    pieces[channel, execution].append(piece)
    window = route.part.window
    for (channel, execution), found in sorted(pieces.items(), key=lambda item: item[0]):
        scale = probes[channel].scale(executions[tracks.rows] == execution)
        scale = loaded.planes[channel].extend(found, scale or probes[channel].scale())
        key = str(route.part.vis), window.spw, execution
        loaded.scales.setdefault(key, []).append(scale * len(window.hands) / window.counted)


def _labels(reader: RowReader, part: Part) -> tuple[Labels, NDArray[np.intp]]:
    """Return each row's labels, and number from 0 the executions, whose weights may differ."""
    rows = slice(0, len(part.rows))
    time, observation = reader.column("TIME", rows), reader.column("OBSERVATION_ID", rows)
    antennas = (reader.column(f"ANTENNA{n}", rows) + ANTENNAS_PER_MS * part.ms for n in (1, 2))
    times = np.unique(time)
    session = np.searchsorted(times[1:][np.diff(times) > _PAUSE], time, "right")
    key = session * (int(np.ptp(observation)) + 1) + observation
    return labelled(time, *antennas), np.unique(key, return_inverse=True)[1]


def _by_value(values: NDArray[np.intp]) -> Iterator[tuple[int, Mask | EllipsisType]]:
    """Yield each value with the index of the rows that have it."""
    distinct = np.unique(values).tolist()
    return ((value, values == value if len(distinct) > 1 else ...) for value in distinct)


def _chunks(
    layout: Layout, route: Route, span: slice
) -> Iterator[tuple[slice, NDArray[np.complex64] | None]]:
    """Yield the rows of each chunk, and any visibilities to take from them."""
    with layout.subtracted(route, span) if layout.subtracted else nullcontext() as known:
        for number, rows in enumerate(route.part.chunks()):
            yield rows, known(number) if known else None


def _read(
    reader: RowReader,
    route: Route,
    rows: slice,
    span: slice,
    sampled: Rows,
    either_hand: bool,
    known: NDArray[np.complex64] | None = None,
    gains: Callable[[str], NDArray[Any]] | None = None,
) -> _Chunk:
    window, uvw = route.part.window, reader.uvw(rows)
    intensity = reader.intensity(rows, window.channels[span], sampled, either_hand, gains)
    lost = ~np.isfinite(uvw.sum(axis=1)) | ((uvw[:, 0] == 0) & (uvw[:, 1] == 0))
    if lost.any():
        intensity.invalid[lost] |= intensity.weight[lost] > 0
        intensity.weight[lost] = intensity.mean[lost] = uvw[lost] = 0
    if known is not None:
        intensity.mean[:] -= known * (intensity.weight > 0)
    uvw, extra_w = route.recentre(uvw)
    if extra_w is not None:
        phase = recentring_phase(extra_w, window.frequencies[span])
        intensity.mean[:] *= phase
        intensity.split[:] *= phase[sampled]
        known = None if known is None else known * phase
    return _Chunk(uvw, route.doppler(reader.column("TIME", rows)), intensity, known)


def _resample(
    chunk: _Chunk, tap: Tap, columns: slice, sampled: Rows
) -> tuple[NDArray[np.complex64], NDArray[np.complex64], NDArray[np.float32]]:
    intensity, weight = chunk.intensity, chunk.intensity.weight[:, columns]
    split, _ = tap(intensity.split[:, columns], weight[sampled], chunk.doppler[sampled])
    data, weight = tap(intensity.mean[:, columns], weight, chunk.doppler)
    return np.array(data, order="C"), split, np.array(weight, order="C")


def _extras(
    chunk: _Chunk, tap: Tap, columns: slice, split: NDArray[np.complex64]
) -> dict[str, NDArray[np.complex64]]:
    """Return a `Piece`'s, for the rows of a chunk."""
    extras = {} if np.isnan(split).all() else {"split": np.nan_to_num(split)}
    if chunk.known is not None:
        weight = chunk.intensity.weight[:, columns]
        extras["known"] = tap(chunk.known[:, columns], weight, chunk.doppler)[0]
    return {name: np.array(values, np.complex64, order="C") for name, values in extras.items()}


def _gains(gains: Gains, labels: Labels, part: Part, span: slice, correlation: str) -> NDArray[Any]:
    """Return the product of each row's gains in one correlation, (rows, channels)."""
    first, second = (_HAND_SIGNS.get(hand, 0) for hand in (correlation[0], correlation[-1]))
    products = gains.of_rows(labels, part.window.frequencies[span], part.window.spw)
    return np.asarray(products * np.exp(1j * gains.of_hands(labels, (first, second)))[:, None])
