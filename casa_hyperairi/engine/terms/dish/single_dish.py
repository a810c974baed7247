"""A single dish's maps of this rank's planes, and how they join the band."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.dish.scale import (
    SAME_FREQUENCY,
    FluxScale,
    flux_scale,
    plane_factor,
)
from casa_hyperairi.engine.terms.dish.term import DishTerm
from casa_hyperairi.engine.terms.interferometer import Interferometer
from casa_hyperairi.engine.terms.plane import Plane


@dataclass(frozen=True)
class SingleDish:
    """Every method is collective."""

    dishes: Mapping[int, DishTerm]
    """By the index of the plane. Some planes may have none."""
    factor: float | None = None
    """On their flux. None fits it."""

    def scale(
        self, terms: Sequence[Interferometer], comm: Communicator, nthreads: int
    ) -> FluxScale:
        """Compare the maps with the visibilities."""
        pairs = [(self.dishes[t.index], t) for t in terms if t.index in self.dishes and not t.blank]
        mine = [[*plane_factor(dish, term, nthreads), dish.detuning] for dish, term in pairs]
        rows = np.reshape([row for theirs in comm.gather(mine) for row in theirs], (-1, 3))
        return flux_scale(rows[:, 0], rows[:, 1], rows[:, 2], self.factor)

    def at_scale(self, scale: FluxScale, comm: Communicator) -> dict[int, DishTerm]:
        """Return the maps on that scale. With no index, one serves only the planes nearest it."""
        everyone = comm.gather([abs(dish.detuning) for dish in self.dishes.values()])
        nearest = min((x for theirs in everyone for x in theirs), default=0.0)
        reach = max(nearest, SAME_FREQUENCY) if scale.alpha is None else math.inf
        return {
            index: dish.scaled(scale.applied * math.exp((scale.alpha or 0) * dish.detuning))
            for index, dish in self.dishes.items()
            if abs(dish.detuning) <= reach
        }

    def added_to(self, band: Band, calibrated: bool) -> tuple[Band, FluxScale]:
        """Return the band of both instruments. Phase errors lower the array's flux, so until its
        data are `calibrated` the fitted factor is not applied."""
        scale = self.scale(band.terms, band.comm, band.nthreads)
        scale = scale if calibrated else replace(scale, applied=self.factor or 1.0)
        dishes = self.at_scale(scale, band.comm)

        def joined(plane: Plane) -> Plane:
            assert plane.term is not None and plane.term.plane is not None
            dish = dishes.get(plane.index)
            return dish.added_to(plane.term.plane) if dish else plane

        return Band(band.map(joined, band.planes), band.shape, band.comm, band.nthreads), scale
