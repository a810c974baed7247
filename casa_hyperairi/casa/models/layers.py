"""The visibilities of model images, for the rows and channels of the data."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.resampling import Nearest
from casa_hyperairi.casa.models.mosaic_model import through_beam
from casa_hyperairi.casa.ms.layout import Layout, Route
from casa_hyperairi.casa.ms.rows import open_part
from casa_hyperairi.engine.data.pieces import batch_size
from casa_hyperairi.engine.data.store import Store, Stored
from casa_hyperairi.engine.data.weighting import on_grid
from casa_hyperairi.engine.image.operator import (
    LIGHT_SPEED,
    Operator,
    recentring_phase,
)
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.meter import advance, metered

_ACCURACY = 1e-6
"""Of predicted visibilities: about that of MODEL_DATA's single precision."""
MEMORY = 2**28
"""Bytes of predicted visibilities to hold. The rest wait on disk."""


@dataclass(frozen=True, eq=False)
class Layer:
    """One image of the sky. The model of a channel is the sum of the layers that hold there."""

    view: Layout
    """The run's layout, with the grid, the centre and the Stokes parameter of this image."""
    read: Callable[[], Sky]
    low: float = 0.0
    high: float = math.inf
    """It holds where low <= frequency < high, in the frame of the run's image."""
    spectrum: Callable[[Vector], Vector] | None = None
    """Its factor at such frequencies, if that is not 1."""


@dataclass
class Predicted:
    """A route's model: for each of its chunks, values by span of channels and Stokes parameter."""

    route: Route
    chunks: list[slice]
    values: dict[int, list[tuple[slice, str, Stored]]] = field(default_factory=dict)


def reaches_data(layout: Layout, layer: Layer) -> bool:
    """Tell whether a layer holds in any selected channel."""
    return any(_tap(route, layer) for route in layout.routes)


def predict(
    layers: Iterable[Layer],
    routes: Sequence[Route],
    store: Store,
    nthreads: int = 1,
    within: slice = slice(None),
) -> list[Predicted]:
    """Return the model of each route, in those of its window's channels that are `within`."""
    found = {_identity(route): Predicted(route, list(route.part.chunks())) for route in routes}
    work = {}
    for layer in layers:
        wanted = (route for route in layer.view.routes if _identity(route) in found)
        work[layer] = {route: tap for route in wanted if (tap := _tap(route, layer, within))}
    pairs = (pair for taps in work.values() for pair in taps.items())
    with metered("Predicting", sum(len(r.part.rows) * len(tap.frequencies) for r, tap in pairs)):
        for layer, taps in work.items():
            if taps and (model := layer.read()).any():
                for route, tap in taps.items():
                    _predict(layer, model, route, tap, found[_identity(route)], store, nthreads)
    return list(found.values())


@contextmanager
def subtracting(
    layers: Sequence[Layer], scratch: Path, nthreads: int, route: Route, span: slice
) -> Iterator[Callable[[int], NDArray[np.complex64]]]:
    """Yield the visibilities (rows, channels in `span`) of a route's chunks, by their number."""
    mine = (layer for layer in layers if layer.view.stokes == route.part.window.stokes)
    with closing(Store(MEMORY, scratch)) as store:
        (predicted,) = predict(mine, [route], store, nthreads, span)

        def of_chunk(number: int) -> NDArray[np.complex64]:
            rows = predicted.chunks[number]
            model = np.zeros((rows.stop - rows.start, span.stop - span.start), np.complex64)
            for columns, _, stored in predicted.values.get(number, []):
                model[:, columns.start - span.start : columns.stop - span.start] += stored()
            return model

        yield of_chunk


def _identity(route: Route) -> Hashable:
    """Return what the routes of the same data have in common, to whichever image they lead."""
    part = route.part
    return part.vis, int(part.rows[0]), len(part.rows), part.window.channels.tobytes()


def _tap(route: Route, layer: Layer, within: slice = slice(None)) -> Nearest | None:
    """Return the route's channels in which the layer may hold."""
    low, high = layer.low, layer.high
    frequencies, factors = route.part.window.frequencies, route.doppler.factors
    first, last, _ = within.indices(len(frequencies))
    span = slice(
        max(first, int(np.searchsorted(frequencies * factors.max(), low))),
        min(last, int(np.searchsorted(frequencies * factors.min(), high))),
    )
    return Nearest(span, frequencies[span], low, high) if span.start < span.stop else None


def _predict(
    layer: Layer,
    model: Sky,
    route: Route,
    tap: Nearest,
    prediction: Predicted,
    store: Store,
    nthreads: int,
) -> None:
    layout, chunks = layer.view, prediction.chunks
    together = max(1, batch_size(layout.grid) // (chunks[0].stop * len(tap.frequencies)))
    with open_part(route.part) as reader:
        for first in range(0, len(chunks), together):
            group = chunks[first : first + together]
            rows = slice(group[0].start, group[-1].stop)
            uvw, extra_w = route.recentre(np.nan_to_num(reader.uvw(rows), posinf=0, neginf=0))
            flat = (uvw[:, None] * (tap.frequencies[:, None] / LIGHT_SPEED)).reshape(-1, 3)
            doppler = route.doppler(reader.column("TIME", rows))
            wanted = tap.holds(doppler)
            values = np.zeros(wanted.shape, np.complex64)
            flat = flat[wanted.ravel()]
            if route.pointing:
                hertz = np.broadcast_to(tap.frequencies, wanted.shape)[wanted]
                values[wanted] = through_beam(
                    model, layout.grid, route.pointing, flat, hertz, _ACCURACY
                )
            else:
                values[wanted] = _visibilities(model, flat, layout, nthreads)
            if layer.spectrum is not None:
                values *= layer.spectrum(np.outer(doppler, tap.frequencies))
            if extra_w is not None:
                values *= recentring_phase(-extra_w, tap.frequencies)
            for number, chunk in enumerate(group, first):
                stored = store.put(values[chunk.start - rows.start : chunk.stop - rows.start])
                prediction.values.setdefault(number, []).append((tap.span, layout.stokes, stored))
            advance(values.size)


def _visibilities(model: Sky, uvw: Vector, layout: Layout, nthreads: int) -> NDArray[np.complex128]:
    """`uvw` is in wavelengths. Pixels add nothing on baselines too long for them."""
    values = model.points.visibilities(uvw, layout.grid, layout.use_w)
    if (sampled := on_grid(uvw, layout.grid, standard=False)).any():
        operator = Operator(layout.grid, _ACCURACY, layout.use_w)
        arguments = (uvw[sampled], np.array([LIGHT_SPEED]), nthreads)
        values[sampled] += operator.predict(model.pixels, *arguments)[:, 0]
    return values
