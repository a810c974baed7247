"""How much of a residual's excess each likely cause would explain."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.communicator import Serial
from casa_hyperairi.engine.data.sample import sum_by
from casa_hyperairi.engine.data.visibilities import Batch
from casa_hyperairi.engine.faults.census import Census
from casa_hyperairi.engine.image.sky import Sky, brightest
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.interferometer import Weighted
from casa_hyperairi.engine.terms.plane import Plane

MAIN = 0.4
"""A cause is named if it would explain this share of the excess."""
_SIMPLER = 0.5
"""One varying source is preferred to gains if it explains this share of what they do. Gains
have many times the freedom, and so also take up the errors of the model."""
_STEPS = 20
"""Of the gains' fit, each half way to the best for every antenna alone."""


@dataclass(frozen=True)
class Causes:
    """Shares of the residual image's variance above the thermal one, less what chance would fit."""

    gains: float
    """A complex gain for each antenna and integration."""
    variation: float
    """A flux for the brightest source in each integration."""
    pixel: tuple[int, int]
    """That source's."""
    swing: float
    """The rms of its flux, in Jy."""

    @property
    def varies(self) -> bool:
        return self.variation > max(MAIN, _SIMPLER * self.gains)


def causes_in(
    band: Band, place: int, sky: Callable[[int], Sky], least_variation: float = 0.0
) -> Causes | None:
    """Measure one plane of the band, given the sky of each of mine. Collective.

    Return None if the data do not name their antennas, the model is empty, or variation explains
    less than the least share that matters.
    """
    k = place - band.mine.start
    mine = 0 <= k < len(band.planes)
    found = _measure(band.planes[k], sky(k), least_variation, band.nthreads) if mine else None
    return next((Causes(**f) for f in band.comm.gather(found and vars(found)) if f), None)


def _measure(plane: Plane, sky: Sky, least_variation: float, nthreads: int) -> Causes | None:
    if (term := plane.term) is None or not sky.any():
        return None
    if not len((census := Census.of([term], Serial())).antennas):
        return None
    near = brightest(sky.whole(), plane.beam_pixels)
    source, (x, y) = sky.times(near.astype(np.float32)), np.argwhere(near).mean(axis=0).round()
    before = _variance(plane, term.residual(sky.pixels, nthreads, sky.points))
    whole, alone = term.predictor(sky), term.predictor(source)
    cells, slots = np.zeros((2, np.prod(census.shape)), complex), np.zeros((2, census.shape[1]))
    for p, batch in term.batches():
        model, part, weight = whole(p, batch), alone(p, batch), batch.weight.astype(float)
        products = census.upright(batch, batch.data * model.conj()), abs(model) ** 2
        cell = batch.of_rows(census.cells)
        cells += [sum_by(cell, weight * values, cells.shape[1]) for values in products]
        products = ((batch.data - model) * part.conj()).real, abs(part) ** 2
        slots += [sum_by(cell % len(slots[0]), weight * x, len(slots[0])) for x in products]
    swings = np.divide(slots[0], slots[1], out=np.zeros_like(slots[0]), where=slots[1] > 0)

    def with_gains(p: int, batch: Batch) -> NDArray[Any]:
        factors = census.upright(batch, gains[batch.of_rows(census.cells)])
        return np.asarray((batch.data - factors * whole(p, batch)) * batch.weight)

    def with_variation(p: int, batch: Batch) -> NDArray[Any]:
        model = whole(p, batch) + swings[batch.of_rows(census.slots)] * alone(p, batch)
        return np.asarray((batch.data - model) * batch.weight)

    def share(values: Weighted, unknowns: float) -> float:
        free = 1 - unknowns / np.count_nonzero(cells[1])
        after = _variance(plane, term.image(values, nthreads))
        # A lone peak hardly raises the rms, so a tenth of the noise is always taken to be excess.
        excess = max(before - plane.rms**2, 0.1 * before)
        return float(np.clip((before - after / free) / excess, 0, 1)) if free > 0 else 0.0

    seen = np.count_nonzero(slots[1])
    swing = float(np.sqrt(np.sum(swings**2) / max(1, seen)) * abs(source.whole().sum()))
    if (variation := share(with_variation, seen / 2)) < least_variation:
        return None
    gains = _free_gains(census, *cells.reshape(2, *census.shape)).ravel()
    of_gains = share(with_gains, seen * (len(census.antennas) - 0.5))
    return Causes(of_gains, variation, (int(x), int(y)), swing)


def _variance(plane: Plane, image: Image) -> float:
    return float(np.mean(np.square(plane.operator.whitened(image), dtype=float)))


def _free_gains(census: Census, crossed: NDArray[Any], power: NDArray[Any]) -> NDArray[Any]:
    """Return each cell's product of gains, given the sums of data and model times the model's
    conjugate. This is StEFCal (Salvini and Wijnholds 2014)."""
    gains = np.ones((len(census.antennas), census.shape[1]), complex)
    for _ in range(_STEPS):
        above, below = census.of_antennas(crossed, power.real, gains)
        gains = (gains + np.divide(above, below, out=gains.copy(), where=below > 0)) / 2
    return np.asarray(gains[census.ends[0]] * gains[census.ends[1]].conj())
