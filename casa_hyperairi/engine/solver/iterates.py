"""The cubes that the iteration carries, which must change together."""

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask
from casa_hyperairi.engine.image.sums import norm
from casa_hyperairi.engine.terms.band import Band


class Iterates:
    """The latest `model`, the `previous` one for momentum, and the resulting `estimate`."""

    def __init__(self, band: Band, start: Cube | None) -> None:
        self._band = band
        self.model = band.zeros() if start is None else start.astype(np.float32)
        self.previous, self.estimate = (
            band.zeros() if start is None else self.model.copy() for _ in range(2)
        )

    def advance(self, model: Cube, averaged: int) -> tuple[float, float, float]:
        """Take in the next model, and keep the estimate a running mean of `averaged` of them.

        Return the squares of the estimate's change and size, and its flux, as means over planes.
        """
        self.previous, self.model = self.model, model

        def update(k: int) -> tuple[float, float, float]:
            change = (model[k] - self.estimate[k]) / averaged
            self.estimate[k] = self.estimate[k] + change if averaged > 1 else model[k]
            flux = float(self.estimate[k].sum(dtype=np.float64))
            return norm(change) ** 2, norm(self.estimate[k]) ** 2, flux

        rows = self._band.map(update, range(len(model)))
        moved, size, flux = self._band.gather(np.ravel(rows)).reshape(-1, 3).mean(axis=0)
        return moved, size, flux

    def overwrite(self, k: int, values: Image | float, where: Mask | bool = True) -> None:
        """Set pixels of plane `k` in all three cubes, so that they stand still."""
        for cube in self.cubes().values():
            np.copyto(cube[k], values, where=where)

    def stand_still(self) -> None:
        """End the iteration at the estimate, which frees the memory of the other two."""
        self.model = self.previous = self.estimate

    def cubes(self) -> dict[str, Cube]:
        return {"model": self.model, "previous": self.previous, "estimate": self.estimate}
