"""The pixels of an image."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Grid:
    """A SIN projection about the phase centre. x runs to the west and y to the north."""

    shape: tuple[int, int]
    cell: tuple[float, float]
    """Radians, both positive."""

    @property
    def reference_pixel(self) -> tuple[int, int]:
        """The pixel at the phase centre, as in tclean."""
        return self.shape[0] // 2, self.shape[1] // 2

    @property
    def radius(self) -> float:
        """Direction cosine from the phase centre to the farthest corner."""
        (x, y), (dx, dy) = self.reference_pixel, self.cell
        return math.hypot(x * dx, y * dy)

    @property
    def depth(self) -> float:
        """1 - n at the farthest corner, where the phase of the w-term is 2 pi w times this."""
        square = min(self.radius**2, 1.0)
        return square / (1 + math.sqrt(1 - square))

    @property
    def uv_limit(self) -> tuple[float, float]:
        """The largest |u| and |v| that the pixels sample, in wavelengths."""
        return 0.5 / self.cell[0], 0.5 / self.cell[1]

    def doubled(self) -> "Grid":
        """Return the grid that holds every offset between two of these pixels."""
        return Grid((2 * self.shape[0], 2 * self.shape[1]), self.cell)
