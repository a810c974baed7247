"""How far the visibilities of stored models lie from the data, baseline by baseline.

Models are predicted as `savemodel` predicts them, so components, Taylor terms, cubes and the beams
of a mosaic all count.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.models.layers import MEMORY, Layer, subtracting
from casa_hyperairi.casa.models.model_files import taylor_terms, whole_image
from casa_hyperairi.casa.models.stored_sky import open_sky
from casa_hyperairi.casa.ms.layout import Layout, Route, survey
from casa_hyperairi.casa.ms.reader import collect
from casa_hyperairi.casa.ms.rows import open_part
from casa_hyperairi.casa.ms.selection import Indices
from casa_hyperairi.comparison.baselines import FOLDS, Baselines
from casa_hyperairi.engine.data.store import Store

_NO_ROWS = np.zeros(0, np.intp)


class HiddenData:
    """One Stokes parameter on one fold of the baselines."""

    def __init__(
        self, layout: Layout, baselines: Baselines, fold: int, scratch: Path, nthreads: int
    ) -> None:
        self._baselines, self._scratch, self._nthreads = baselines, scratch, nthreads
        routes = (self._restricted(route, fold) for route in layout.routes if route.taps)
        self._layout = replace(layout, routes=tuple(r for r in routes if len(r.part.rows)))

    def squares(self, models: Mapping[str, bool]) -> Vector:
        """Return sums for each baseline: a row for each model, and a last row of their counts.

        `models` has imagenames, and whether each was made with the w-term. The sums are of squared
        residuals over the measured variance, so noise alone makes each equal to its count.
        """
        sums = np.zeros((len(models) + 1, len(self._baselines.by_length)))
        if not self._layout.routes:
            return sums
        layers = [self._layers(*model) for model in models.items()]
        noise = self._noise(layers[0])
        for route in self._layout.routes:
            scale = noise.get((route.part.vis, route.part.window.spw), 1.0)
            for places, rows in self._rows(route, layers, scale):
                sums += [np.bincount(places, row, sums.shape[1]) for row in rows]
        return sums

    def _rows(
        self, route: Route, models: list[list[Layer]], scale: float
    ) -> Iterator[tuple[Indices, list[Vector]]]:
        """Yield, for each chunk, its rows' baselines and their shares of the sums."""
        window, axis = route.part.window, self._layout.axis
        spans = [tap.span for tap in route.taps.values()]
        span = slice(min(s.start for s in spans), max(s.stop for s in spans))
        with ExitStack() as stack:
            predictions = [
                stack.enter_context(subtracting(layers, self._scratch, self._nthreads, route, span))
                for layers in models
            ]
            reader = stack.enter_context(open_part(route.part))
            for number, rows in enumerate(route.part.chunks()):
                channels, uvw = window.channels[span], reader.uvw(rows)
                data = reader.cells(rows, channels).intensity(_NO_ROWS, self._layout.either_hand)
                hertz = np.outer(
                    route.doppler(reader.column("TIME", rows)), window.frequencies[span]
                )
                imaged = (hertz >= axis.lows.min()) & (hertz < axis.highs.max())
                placed = np.isfinite(uvw.sum(axis=1)) & (np.hypot(*uvw[:, :2].T) > 0)
                weight = data.weight.astype(float) * imaged * placed[:, None] / (2 * scale)
                squares = (weight * abs(data.mean - model(number)) ** 2 for model in predictions)
                ends = (reader.column(f"ANTENNA{end}", rows) for end in (1, 2))
                yield (
                    self._baselines.of_rows(route.part.vis, *ends),
                    [values.sum(axis=1) for values in (*squares, weight > 0)],
                )

    def _restricted(self, route: Route, fold: int) -> Route:
        part = route.part
        with open_part(part) as reader:
            ends = (reader.column(f"ANTENNA{end}", slice(0, len(part.rows))) for end in (1, 2))
            places = self._baselines.of_rows(part.vis, *ends)
        hidden = (places >= 0) & (places % FOLDS == fold)
        return replace(route, part=replace(part, rows=part.rows[hidden]))

    def _layers(self, imagename: str, use_w: bool) -> list[Layer]:
        paths = whole_image(imagename) or taylor_terms(imagename)
        return open_sky(paths, "crosscheck", replace(self._layout, use_w=use_w)).layers()

    def _noise(self, model: list[Layer]) -> dict[tuple[Path, int], float]:
        """Return each spectral window's variance over that which its weights claim.

        It is measured with a model taken out, so that a sky that changes quickly is not counted.
        """
        subtracted = partial(subtracting, model, self._scratch, self._nthreads)
        with closing(Store(MEMORY, self._scratch)) as store:
            loaded = collect(
                replace(self._layout, subtracted=subtracted), self._layout.rising, store
            )
        scales: dict[tuple[Path, int], list[float]] = defaultdict(list)
        windows = {(r.part.vis, r.part.window.spw): r.part.window for r in self._layout.routes}
        for (vis, spw, _), values in loaded.scales.items():
            window = windows[Path(vis), spw]
            scales[Path(vis), spw] += [v * window.counted / len(window.hands) for v in values]
        return {window: float(np.median(values)) for window, values in scales.items()}


def layout_to_predict(baselines: Baselines) -> Layout:
    """Return a layout that predicts models at the data's own channels, with no interpolation."""
    request = baselines.request
    spectral = replace(request.spectral, interpolation="nearest")
    mosaic = request.mosaic and replace(request.mosaic, predicting=True)
    return survey(replace(request, spectral=spectral, mosaic=mosaic))
