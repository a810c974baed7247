"""A rectangle of the image, on which one pointing is worked."""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import OffsetOperator


@dataclass(frozen=True)
class Patch:
    image: Grid
    first: tuple[int, int]
    stop: tuple[int, int]
    """Its pixels are `first` up to but not including `stop`."""

    @classmethod
    def around(cls, image: Grid, east: float, north: float, radius: float) -> "Patch | None":
        """Return the pixels about a circle of direction cosines, or None if it misses them."""
        centre = np.add(image.reference_pixel, np.divide([-east, north], image.cell))
        beyond = (centre - centre.clip(0, np.subtract(image.shape, 1))) * image.cell
        if not np.hypot(*beyond) < radius:
            return None
        reach = radius / np.array(image.cell)
        x0, y0 = np.floor(centre - reach).clip(min=0).astype(int).tolist()
        x1, y1 = np.minimum(np.ceil(centre + reach) + 1, image.shape).astype(int).tolist()
        return cls(image, (x0, y0), (x1, y1))

    @property
    def window(self) -> tuple[slice, slice]:
        return slice(self.first[0], self.stop[0]), slice(self.first[1], self.stop[1])

    @property
    def grid(self) -> Grid:
        return Grid((self.stop[0] - self.first[0], self.stop[1] - self.first[1]), self.image.cell)

    @property
    def axes(self) -> tuple[Vector, Vector]:
        """The direction cosines of its columns to the east, and of its rows to the north."""
        (x, y), (dx, dy) = self.image.reference_pixel, self.image.cell
        columns, rows = (np.arange(side.start, side.stop) for side in self.window)
        return (x - columns) * dx, (rows - y) * dy

    def operator(self, accuracy: float) -> OffsetOperator:
        (east, north), (x, y) = self.axes, self.grid.reference_pixel
        return OffsetOperator(self.grid, accuracy, offset=(float(east[x]), float(north[y])))
