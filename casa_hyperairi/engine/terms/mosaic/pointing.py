"""Where a pair of dishes points, and the circular beam through which it sees the sky."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.terms.mosaic.patch import Patch

Pattern: TypeAlias = Callable[[float], tuple[Vector, Vector]]
"""Given a frequency in Hz, returns rising radii in radians and the power gain at each."""

FAINTEST = 0.005
"""The beam ends where its gain stays below this, which is after a dish's first sidelobe."""
MAIN_LOBE = 0.03
"""A gain that only the main lobe exceeds."""
WELL_SEEN = 0.1
"""An image in which no beam reaches this gain was not observed."""
SUBBAND = 0.02
"""The fractional bandwidth over which one beam is used."""


@dataclass(frozen=True, eq=False)
class PointedBeam:
    """A pointing's power pattern at one frequency."""

    east: float
    north: float
    radii: Vector
    gains: Vector

    def reach(self, level: float = FAINTEST) -> float:
        """Return the radius beyond which the gain stays below `level`."""
        last = np.flatnonzero(np.abs(self.gains) > level).max(initial=0)
        return float(self.radii[min(last + 1, len(self.radii) - 1)])

    def patch(self, grid: Grid, level: float = FAINTEST) -> Patch | None:
        """Return the part of an image where the gain can exceed `level`, if there is one."""
        return Patch.around(grid, self.east, self.north, self.reach(level))

    def at(self, east: Vector, north: Vector) -> Vector:
        """Return the gain towards some direction cosines."""
        rise = _height(east, north) - _height(self.east, self.north)
        chord = np.sqrt((east - self.east) ** 2 + (north - self.north) ** 2 + rise**2)
        return np.asarray(np.interp(chord, self.radii, self.gains) * (chord < self.reach()))

    def on(self, patch: Patch) -> Image:
        east, north = patch.axes
        return self.at(east[:, None], north).astype(np.float32)

    def predict(self, sky: Image, grid: Grid, uvw: Vector, accuracy: float) -> NDArray[Any]:
        """Return what it measures of the true sky in Jy/pixel, for `uvw` in wavelengths."""
        patch = self.patch(grid)
        if patch is None or not len(uvw) or not sky[patch.window].any():
            return np.zeros(len(uvw), np.complex64)
        return patch.operator(accuracy).predict(sky[patch.window] * self.on(patch), uvw)


@dataclass(frozen=True, eq=False)
class Pointing:
    east: float
    north: float
    """Direction cosines from the centre of the image."""
    pattern: Pattern

    def turned(self, rotation: Vector) -> "Pointing":
        """Return it about another centre, given the matrix that turns uvw towards that."""
        east, north, _ = rotation @ [self.east, self.north, _height(self.east, self.north)]
        return Pointing(float(east), float(north), self.pattern)

    def beam(self, frequency: float) -> PointedBeam:
        return PointedBeam(self.east, self.north, *self.pattern(frequency))


def subbands(frequencies: Vector, lowest: float) -> NDArray[np.int64]:
    """Number the frequencies, none below `lowest`, by the beam that they share."""
    return np.asarray(np.log(frequencies / lowest) // SUBBAND, np.int64)


def mosaic_weight(shares: Iterable[tuple[float, PointedBeam]], grid: Grid) -> Image:
    """Return tclean's .weight: the sum of the squared beams, each by its share of the weights."""
    weight = np.zeros(grid.shape, np.float32)
    for share, beam in shares:
        if patch := beam.patch(grid):
            weight[patch.window] += share * beam.on(patch) ** 2
    return weight


def response_of(weight: Image) -> Image:
    """Return tclean's .pb of a mosaic, which peaks at 1, before pblimit is applied."""
    response: Image = np.sqrt(weight.clip(min=0) / (weight.max() or 1))
    return response


def _height(east: Vector | float, north: Vector | float) -> Vector:
    return np.asarray(np.sqrt(np.maximum(1 - east**2 - north**2, 0)))
