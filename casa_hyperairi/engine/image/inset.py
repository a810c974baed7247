"""A rectangle of an image, which can be solved as a small image of its own."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask
from casa_hyperairi.engine.image.grid import Grid


@dataclass(frozen=True)
class Inset:
    """Arrays that it cuts or pastes have x and y as their last axes."""

    corner: tuple[int, int]
    """Its lowest pixel."""
    shape: tuple[int, int]
    field: tuple[int, int]
    """The shape of the whole image."""

    @classmethod
    def of_all(cls, field: tuple[int, int]) -> "Inset":
        return cls((0, 0), field, field)

    @classmethod
    def around(cls, lit: Mask, margin: int = 0) -> "Inset":
        """Return the least one that holds these pixels, of which there must be some."""
        x, y = (np.flatnonzero(lit.any(axis=axis)) for axis in (1, 0))
        low = np.maximum([x[0] - margin, y[0] - margin], 0)
        sides = np.minimum([x[-1] + 1 + margin, y[-1] + 1 + margin], lit.shape) - low
        field = lit.shape[0], lit.shape[1]
        return cls((int(low[0]), int(low[1])), (int(sides[0]), int(sides[1])), field)

    @property
    def whole(self) -> bool:
        return self.shape == self.field

    @property
    def share(self) -> float:
        """Of the image's pixels."""
        return math.prod(self.shape) / math.prod(self.field)

    @property
    def box(self) -> tuple[slice, slice]:
        (x, y), (nx, ny) = self.corner, self.shape
        return np.s_[x : x + nx, y : y + ny]

    def grid(self, field: Grid) -> Grid:
        return Grid(self.shape, field.cell)

    def offset(self, field: Grid) -> tuple[float, float]:
        """Return the direction cosines, east and north, of its own reference pixel."""
        x, y = np.add(self.corner, self.grid(field).reference_pixel) - field.reference_pixel
        return float(-x * field.cell[0]), float(y * field.cell[1])

    def cut(self, images: NDArray[Any]) -> NDArray[Any]:
        """Return a view of its part of whole images."""
        return images[..., self.box[0], self.box[1]]

    def paste(self, parts: NDArray[Any]) -> NDArray[Any]:
        """Return whole images that are zero outside it: `parts` itself if it is whole."""
        if self.whole:
            return parts
        images = np.zeros((*parts.shape[:-2], *self.field), parts.dtype)
        self.cut(images)[:] = parts
        return images
