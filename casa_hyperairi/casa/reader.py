"""Reading visibilities into pieces for each plane, and measuring their noise on the way."""

import zlib
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.layout import Feed, Layout
from casa_hyperairi.casa.resampling import Linear, Tap
from casa_hyperairi.casa.rows import Intensity, RowReader, open_part
from casa_hyperairi.measurement.noise import NoiseProbe, Tracks
from casa_hyperairi.measurement.operator import LIGHT_SPEED, recentring_phase
from casa_hyperairi.measurement.store import Store, Stored
from casa_hyperairi.measurement.visibilities import Piece
from casa_hyperairi.measurement.weighted import Collected
from casa_hyperairi.measurement.weighting import Density
from casa_hyperairi.parallel.communicator import Communicator

_NO_ROWS = np.zeros(0, np.intp)


@dataclass
class Harvest:
    """What one rank has read."""

    planes: dict[int, Collected]
    invalid: int = 0
    """Visibilities that were left out although they are not flagged."""
    scales: dict[int, list[float]] = field(default_factory=dict)
    """For each feed, the noise scale in each of the planes that it reached."""


@dataclass(frozen=True)
class _Chunk:
    """Some rows of a feed, towards the centre of the image."""

    uvw: Vector
    doppler: Vector
    intensity: Intensity


def collect(layout: Layout, channels: Collection[int], store: Store) -> Harvest:
    """Read what the given output channels need, and nothing else."""
    harvest = Harvest({channel: Collected() for channel in channels})
    for number, feed in enumerate(layout.feeds):
        if taps := {channel: feed.taps[channel] for channel in channels if channel in feed.taps}:
            with open_part(feed.part) as reader:
                _collect_feed(reader, feed, taps, layout.either_hand, store, harvest, number)
    return harvest


def band_density(layout: Layout, comm: Communicator) -> Density:
    """Return the density of all the selected data, in the cube or not, as tclean's. Collective."""
    density, turn = Density(layout.grid, layout.scheme), 0
    for feed in layout.feeds:
        window = feed.part.window
        with open_part(feed.part) as reader:
            for turn, rows in enumerate(feed.part.chunks(), turn + 1):  # noqa: B020
                if turn % comm.size == comm.rank:
                    chunk = _read(reader, feed, rows, slice(None), _NO_ROWS, layout.either_hand)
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


def recentred_uvw(uvw: Vector, feed: Feed) -> tuple[Vector, Vector | None]:
    """Return uvw towards the centre of the image and, if that is not the field's, the gain in w."""
    if feed.rotation is None:
        return uvw, None
    turned = np.einsum("ij,nj->ni", feed.rotation, uvw)
    return turned, turned[:, 2] - uvw[:, 2]


def _collect_feed(
    reader: RowReader,
    feed: Feed,
    taps: dict[int, Tap],
    either_hand: bool,
    store: Store,
    harvest: Harvest,
    number: int,
) -> None:
    span = slice(min(t.span.start for t in taps.values()), max(t.span.stop for t in taps.values()))
    tracks = _tracks(reader, len(feed.part.rows))
    probes = {channel: NoiseProbe(tracks) for channel in taps}
    for rows in feed.part.chunks():
        where = slice(*np.searchsorted(tracks.rows, [rows.start, rows.stop]))
        sampled = tracks.rows[where] - rows.start
        chunk = _read(reader, feed, rows, span, sampled, either_hand)
        harvest.invalid += int(np.count_nonzero(chunk.intensity.invalid))
        uvw: Stored | None = None
        for channel, tap in taps.items():
            columns = slice(tap.span.start - span.start, tap.span.stop - span.start)
            data, split, weight = _resample(chunk, tap, columns, sampled)
            if count := int(np.count_nonzero(weight)):
                # Interpolated channels are at frequencies of the image's frame.
                scale = chunk.doppler[:, None] if isinstance(tap, Linear) else 1.0
                uvw = uvw or store.put(chunk.uvw / scale)
                hands = len(feed.part.window.hands)
                piece = Piece(
                    uvw, tap.frequencies, store.put(data), store.put(weight), count, hands
                )
                shift = 1.0 if isinstance(tap, Linear) else float(chunk.doppler.mean())
                _add(harvest.planes[channel], piece, data, weight, shift)
                probes[channel].record(where, data[sampled], split, weight[sampled])
    for channel, probe in probes.items():
        plane = harvest.planes[channel]
        if new := plane.pieces[len(plane.noise_scales) :]:
            scale_found = probe.scale() or _mean_power(new)
            plane.noise_scales += [scale_found] * len(new)
            harvest.scales.setdefault(number, []).append(scale_found)


def _tracks(reader: RowReader, count: int) -> Tracks:
    rows = slice(0, count)
    baseline = reader.column("ANTENNA1", rows) * 2**24 + reader.column("ANTENNA2", rows)
    uvw = reader.uvw(rows)
    return Tracks.choose(baseline, reader.column("TIME", rows), uvw[:, 0] ** 2 + uvw[:, 1] ** 2)


def _read(
    reader: RowReader,
    feed: Feed,
    rows: slice,
    span: slice,
    sampled: NDArray[np.intp],
    either_hand: bool,
) -> _Chunk:
    window, uvw = feed.part.window, reader.uvw(rows)
    intensity = reader.intensity(rows, window.channels[span], sampled, either_hand)
    lost = ~np.isfinite(uvw.sum(axis=1)) | ((uvw[:, 0] == 0) & (uvw[:, 1] == 0))
    if lost.any():
        intensity.invalid[lost] |= intensity.weight[lost] > 0
        intensity.weight[lost] = intensity.mean[lost] = uvw[lost] = 0
    uvw, extra_w = recentred_uvw(uvw, feed)
    if extra_w is not None:
        phase = recentring_phase(extra_w, window.frequencies[span])
        intensity.mean[:] *= phase
        intensity.split[:] *= phase[sampled]
    return _Chunk(uvw, feed.doppler(reader.column("TIME", rows)), intensity)


def _resample(
    chunk: _Chunk, tap: Tap, columns: slice, sampled: NDArray[np.intp]
) -> tuple[NDArray[np.complex64], NDArray[np.complex64], NDArray[np.float32]]:
    intensity, weight = chunk.intensity, chunk.intensity.weight[:, columns]
    split, _ = tap(intensity.split[:, columns], weight[sampled], chunk.doppler[sampled])
    data, weight = tap(intensity.mean[:, columns], weight, chunk.doppler)
    return np.array(data, order="C"), split, np.array(weight, order="C")


def _add(
    plane: Collected,
    piece: Piece,
    data: NDArray[np.complex64],
    weight: NDArray[np.float32],
    shift: float,
) -> None:
    totals = weight.sum(axis=0, dtype=np.float64)
    plane.pieces.append(piece)
    plane.weight += float(totals.sum())
    plane.moment += float((totals * piece.frequencies).sum()) * shift
    plane.digest = zlib.crc32(weight.data, zlib.crc32(data.data, plane.digest))


def _mean_power(pieces: list[Piece]) -> float:
    """Return the noise scale if the data were all noise, for when too few of them are left."""
    powers = ((p.weight() * np.abs(p.data()).astype(np.float64) ** 2).sum() for p in pieces)
    return float(sum(powers)) / (2 * sum(piece.count for piece in pieces))
