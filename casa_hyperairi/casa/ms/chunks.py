"""From one chunk of a route's rows to what each plane keeps of it. Any thread or rank may do it."""

from dataclasses import astuple, dataclass
from functools import partial
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.casa.geometry.resampling import Linear, Tap
from casa_hyperairi.casa.ms.executions import labels_of
from casa_hyperairi.casa.ms.layout import Layout, Route
from casa_hyperairi.casa.ms.rows import Cells, Intensity, RowReader, Rows
from casa_hyperairi.casa.ms.selection import SpectralWindow
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.data.averaging import FEWEST_CHANNELS
from casa_hyperairi.engine.data.noise import probed
from casa_hyperairi.engine.data.pieces import Labels, Tally
from casa_hyperairi.engine.image.operator import recentring_phase

Arrays = dict[str, NDArray[Any]]

_HAND_SIGNS = {"R": 1, "X": 1, "L": -1, "Y": -1}


@dataclass(frozen=True)
class Chunk:
    """Some rows as they were read, in a span of their window's channels."""

    span: slice
    cells: Cells
    uvw: Vector
    labels: Labels
    observations: NDArray[np.integer]
    known: NDArray[np.complex64] | None = None
    """What is to be taken from the data."""

    @classmethod
    def read(cls, reader: RowReader, route: Route, rows: slice, span: slice) -> "Chunk":
        cells = reader.cells(rows, route.part.window.channels[span])
        labels = labels_of(reader, route.part, rows)
        return cls(span, cells, reader.uvw(rows), labels, reader.column("OBSERVATION_ID", rows))

    def centred(self, layout: Layout, route: Route, sampled: Rows) -> "Centred":
        """Return it corrected by any gains, and towards the centre of the image."""
        window, uvw, known = route.part.window, self.uvw.copy(), self.known
        gains = (
            partial(_gains, layout.gains, self.labels, window, self.span) if layout.gains else None
        )
        intensity = self.cells.intensity(sampled, layout.either_hand, gains)
        lost = ~np.isfinite(uvw.sum(axis=1)) | ((uvw[:, 0] == 0) & (uvw[:, 1] == 0))
        if lost.any():
            intensity.invalid[lost] |= intensity.weight[lost] > 0
            intensity.weight[lost] = intensity.mean[lost] = uvw[lost] = 0
        if known is not None:
            intensity.mean[:] -= known * (intensity.weight > 0)
        uvw, extra_w = route.recentre(uvw)
        if extra_w is not None:
            phase = recentring_phase(extra_w, window.frequencies[self.span])
            intensity.mean[:] *= phase
            intensity.split[:] *= phase[sampled]
            known = None if known is None else known * phase
        return Centred(uvw, route.doppler(self.labels["time"]), intensity, known)


@dataclass(frozen=True)
class Centred:
    uvw: Vector
    doppler: Vector
    intensity: Intensity
    known: NDArray[np.complex64] | None
    """What has been taken from the data."""


class Share(NamedTuple):
    """One plane's of a chunk. It holds only what can be sent to another rank."""

    channel: int
    invalid: int
    tally: tuple[Any, ...] = ()
    probe: tuple[NDArray[Any], ...] = ()
    blocks: tuple[Arrays, ...] = ()
    """For each execution the arrays of a piece, or none if it has no data."""


@dataclass(frozen=True)
class Divider:
    """Divides a route's chunks among the planes of these `taps`."""

    layout: Layout
    route: Route
    taps: dict[int, Tap]
    counts: dict[int, int]
    """The visibilities of each plane that is averaged."""

    def __call__(
        self, chunk: Chunk, executions: NDArray[np.intp], sampled: NDArray[np.intp]
    ) -> tuple[list[tuple[int, Vector, Labels]], list[Share]]:
        """Return the number, uvw and labels of each execution, and the planes' shares.

        The noise is measured on the rows that are `sampled`.
        """
        keeps_split, first = self.layout.for_selfcal, chunk.span.start
        with_split = slice(None) if keeps_split else sampled
        found = chunk.centred(self.layout, self.route, with_split)
        # Interpolated channels are at frequencies of the image's frame already.
        interpolated = any(isinstance(tap, Linear) for tap in self.taps.values())
        uvw = found.uvw / found.doppler[:, None] if interpolated else found.uvw
        shift = 1.0 if interpolated else float(found.doppler.mean())
        invalid, groups, shares = found.intensity.invalid.sum(axis=0), _by_value(executions), []
        for channel, tap in self.taps.items():
            columns = slice(tap.span.start - first, tap.span.stop - first)
            share = Share(channel, int(invalid[columns].sum()))
            invalid[columns] = 0
            data, split, weight = _resample(found, tap, columns, with_split)
            if weight.any():
                values = {"data": data} | (
                    _extras(found, tap, columns, split) if keeps_split else {}
                )
                share = share._replace(
                    tally=astuple(Tally.of(tap.frequencies, data, weight, shift)),
                    probe=probed(
                        data[sampled], split[sampled if keeps_split else ...], weight[sampled]
                    ),
                    blocks=tuple(
                        self._block(
                            channel, uvw[own], weight[own], {n: x[own] for n, x in values.items()}
                        )
                        for own in groups.values()
                    ),
                )
            shares.append(share)
        return [(number, uvw[own], chunk.labels[own]) for number, own in groups.items()], shares

    def _block(self, channel: int, uvw: Vector, weight: NDArray[Any], values: Arrays) -> Arrays:
        if not weight.any():
            return {}
        frequencies, count = self.taps[channel].frequencies, self.counts.get(channel)
        if count and len(frequencies) >= FEWEST_CHANNELS:
            found = self.layout.averaging(uvw, frequencies, [*values.values()], weight, count)
            if found:
                places: Arrays = {
                    "weight": found.weight,
                    "rows": found.rows,
                    "nodes": found.frequencies,
                    "whole": frequencies[found.whole],
                }
                return dict(zip(values, found.values, strict=True)) | places
        return values | {"weight": weight}


def _by_value(values: NDArray[np.intp]) -> dict[int, Mask | EllipsisType]:
    """Return for each value the index of the rows that have it."""
    distinct = np.unique(values).tolist()
    return {value: values == value if len(distinct) > 1 else ... for value in distinct}


def _resample(
    chunk: Centred, tap: Tap, columns: slice, sampled: Rows
) -> tuple[NDArray[np.complex64], NDArray[np.complex64], NDArray[np.float32]]:
    intensity, weight = chunk.intensity, chunk.intensity.weight[:, columns]
    split, _ = tap(intensity.split[:, columns], weight[sampled], chunk.doppler[sampled])
    data, weight = tap(intensity.mean[:, columns], weight, chunk.doppler)
    return np.array(data, order="C"), split, np.array(weight, order="C")


def _extras(chunk: Centred, tap: Tap, columns: slice, split: NDArray[np.complex64]) -> Arrays:
    """Return a `Piece`'s, for the rows of a chunk."""
    extras = {} if np.isnan(split).all() else {"split": np.where(np.isnan(split), 0, split)}
    if chunk.known is not None:
        weight = chunk.intensity.weight[:, columns]
        extras["known"] = tap(chunk.known[:, columns], weight, chunk.doppler)[0]
    return {name: np.array(values, np.complex64, order="C") for name, values in extras.items()}


def _gains(
    gains: Gains, labels: Labels, window: SpectralWindow, span: slice, correlation: str
) -> NDArray[Any]:
    """Return the product of each row's gains in one correlation, (rows, channels)."""
    first, second = (_HAND_SIGNS.get(hand, 0) for hand in (correlation[0], correlation[-1]))
    products = gains.of_rows(labels, window.frequencies[span], window.spw)
    return np.asarray(products * np.exp(1j * gains.of_hands(labels, (first, second)))[:, None])
