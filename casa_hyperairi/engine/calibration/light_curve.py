"""The changing flux of the brightest source, which no steady sky can fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.engine.calibration.tables import Tables, Tabulator
from casa_hyperairi.engine.data.visibilities import Batch
from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.image.sky import Sky, brightest
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.interferometer import Interferometer


@dataclass(frozen=True, eq=False)
class LightCurve:
    """A point whose flux is its mean times 1 + `swings`."""

    position: Vector
    """x and y in pixels."""
    flux: Vector
    """The mean in each plane of the band, in Jy."""
    times: Vector
    swings: Vector

    def applied(self, band: Band) -> Band:
        """Return the band as it would be if the source were steady. Collective."""

        def steady(term: Interferometer, k: int, nthreads: int) -> Interferometer:
            source = term.predictor(_point(band, self.position, self.flux[band.mine][k]))
            edges = (self.times[1:] + self.times[:-1]) / 2

            def data(p: int, batch: Batch) -> NDArray[Any]:
                swings = batch.of_rows(
                    lambda labels: self.swings[edges.searchsorted(labels["time"])]
                )
                return np.asarray(batch.data - swings * source(p, batch))

            return term.with_data(data, nthreads)

        return band.viewed(steady)

    def stored(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name).tolist() for entry in fields(self)}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "LightCurve":
        return cls(**{name: np.array(value) for name, value in stored.items()})


@dataclass(frozen=True)
class SourceTables(Tables):
    """Those of what a sky leaves of the data, against its brightest source alone."""

    position: Vector
    flux: Vector


class LightCurveFit:
    """Every method is collective."""

    stages = 1

    def __init__(self, band: Band) -> None:
        self._band, self._tabulator = band, Tabulator(band, by_frequency=False)
        self.census = self._tabulator.census

    def tables(self, skies: Sequence[Sky]) -> SourceTables:
        band = self._band
        total = band.total(lambda k: skies[k].whole())
        near = brightest(total, float(np.median(band.beam_pixels)))
        weights = abs(total) * near + np.finfo(np.float32).tiny
        position = np.array([np.average(axis, weights=weights) for axis in np.indices(band.shape)])
        flux = band.gather(sky.whole()[near].sum(dtype=float) for sky in skies)

        def pairs(k: int) -> Iterator[tuple[Batch, NDArray[Any], NDArray[Any]]]:
            term = band.terms[k]
            whole = term.predictor(skies[k])
            source = term.predictor(_point(band, position, flux[band.mine][k]))
            return ((b, b.data - whole(p, b), source(p, b)) for p, b in term.batches())

        tables = self._tabulator.tables(pairs)
        return SourceTables(tables.crossed, tables.power, position, flux)

    def misfits(self, tables: SourceTables, curve: LightCurve | None) -> Vector:
        """Return each baseline's chi-square."""
        swings = np.zeros(self.census.shape[1]) if curve is None else curve.swings
        return np.asarray(tables.misfits(swings[:, None, None]).sum(axis=(1, 2, 3)))

    def fit(
        self, tables: SourceTables, used: Mask, start: LightCurve | None, stage: int
    ) -> LightCurve:
        """Fit a flux in each slot to the baselines that are `used`."""
        crossed, power = (x[used].sum(axis=(0, 2, 3)).real for x in (tables.crossed, tables.power))
        swings = np.divide(crossed, power, out=np.zeros_like(power), where=power > 0)
        swings -= crossed.sum() / (power.sum() or 1)
        times = (self.census.starts + self.census.stops) / 2
        return LightCurve(tables.position, tables.flux, times, swings * (power > 0))

    def finished(self, curve: LightCurve, tables: SourceTables) -> LightCurve:
        return curve


def _point(band: Band, position: Vector, flux: float) -> Sky:
    return Sky(np.broadcast_to(np.float32(0), band.shape), Points(position[None], np.array([flux])))
