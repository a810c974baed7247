"""Imaging weights, with tclean's formulae and its very cells, so that the PSF is tclean's."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.engine.image.grid import Grid

Kind: TypeAlias = Literal[
    "natural", "radial", "uniform", "superuniform", "briggs", "briggsabs", "briggsbwtaper"
]


@dataclass(frozen=True)
class Taper:
    """A Gaussian in the uv plane."""

    along: float
    """Half width at half maximum at `angle`, in wavelengths."""
    across: float
    angle: float
    """Radians from north through east."""

    def __call__(self, uvw: Vector) -> Vector:
        sin, cos = math.sin(self.angle), math.cos(self.angle)
        along = (sin * uvw[:, 0] + cos * uvw[:, 1]) / self.along
        across = (sin * uvw[:, 1] - cos * uvw[:, 0]) / self.across
        return np.asarray(np.exp2(-(along**2) - across**2))


@dataclass(frozen=True)
class Scheme:
    """A weighting, in numbers."""

    kind: Kind = "natural"
    robust: float = 0.5
    noise: float = 1.0
    """Jy, for 'briggsabs'."""
    npixels: int = 0
    taper: Taper | None = None
    per_plane: bool = True
    """Each plane has its own density, as opposed to one for the whole band."""
    fractional_bandwidth: float = 0.0
    """For 'briggsbwtaper'."""
    grid: Grid | None = None
    """The image that sets the size of the uv cells, if it is not the one that is being made."""

    @property
    def needs_density(self) -> bool:
        return self.kind not in ("natural", "radial")

    def density_shape(self, grid: Grid) -> tuple[int, int]:
        sized = self.npixels and not self.per_plane and self.kind != "superuniform"
        return (self.npixels, self.npixels) if sized else (self.grid or grid).shape

    def uv_cells(self, grid: Grid) -> tuple[Vector, float]:
        """Return the density's cells in a wavelength of u and v, and the first cell's offset."""
        scale = np.multiply(self.density_shape(grid), (self.grid or grid).cell)
        return scale, 0.5 if self.per_plane else 0.0


class Density:
    """Weights summed in uv cells: `add` them all, `finish`, and then ask for `factors`.

    tclean has two of these. That of a plane rounds to the nearest cell, counts each hand, and
    takes `npixels` for the half width of a box to average. That of a band rounds down, counts the
    hands' mean, and takes `npixels` for the size of the grid, unless it is superuniform.
    """

    def __init__(self, grid: Grid, scheme: Scheme) -> None:
        self._scheme, self._box = scheme, 0
        if scheme.kind == "superuniform":
            self._box = scheme.npixels or 3
        elif scheme.per_plane:
            self._box = scheme.npixels
        self._scale, self._shift = scheme.uv_cells(grid)
        self.cells = np.zeros(scheme.density_shape(grid))
        self._slope, self._floor = 1.0, 0.0

    def add(self, uvw: Vector, weight: NDArray[np.floating], hands: NDArray[np.floating]) -> None:
        """Count visibilities, with `uvw` in wavelengths, and their mirror images."""
        counted = weight if self._scheme.per_plane else weight / hands
        for sign in (1, -1):
            index, inside = self._locate(uvw, sign, self._box)
            sums = np.bincount(index, counted * inside, self.cells.size)
            self.cells += sums.reshape(self.cells.shape)

    def finish(self) -> None:
        # A running sum would be quicker, but would leave rounding errors in empty cells.
        for axis in (0, 1) if self._box else ():
            box = np.ones(2 * self._box + 1)
            self.cells = ndimage.convolve1d(self.cells, box, axis, mode="constant")
        if self._scheme.per_plane:
            self.cells /= (2 * self._box + 1) ** 2
        scheme, total = self._scheme, self.cells.sum()
        if scheme.kind == "briggsabs":
            self._slope, self._floor = scheme.robust**2, 2 * scheme.noise**2
        elif scheme.kind in ("briggs", "briggsbwtaper") and total > 0:
            self._slope = (5 * 10**-scheme.robust) ** 2 * total / (self.cells**2).sum()
            self._floor = 1.0

    def factors(self, uvw: Vector) -> Vector:
        """Return what the natural weights are to be multiplied by."""
        index, inside = self._locate(uvw, 1, 0)
        density = self.cells.take(index)
        if self._scheme.kind == "briggsbwtaper":
            density /= self._cells_crossed(uvw)
        inside &= density > 0
        divisor = self._slope * density + self._floor
        factors: Vector = np.divide(1, divisor, np.zeros(len(uvw)), where=inside)
        return factors

    def _locate(self, uvw: Vector, sign: int, margin: int) -> tuple[NDArray[np.intp], Mask]:
        nx, ny = self.cells.shape
        turn, half = sign if self._scheme.per_plane else -sign, self._shift
        x = np.floor(uvw[:, 0] * (turn * self._scale[0]) + (nx // 2 + half))
        y = np.floor(uvw[:, 1] * (-turn * self._scale[1]) + (ny // 2 + half))
        inside = (x > margin) & (x < nx - margin) & (y > margin) & (y < ny - margin)
        return np.where(inside, x * ny + y, 0).astype(np.intp), inside

    def _cells_crossed(self, uvw: Vector) -> Vector:
        """Return over how many cells the band would smear each visibility."""
        radius = np.hypot(uvw[:, 0] * self._scale[0], uvw[:, 1] * self._scale[1])
        length = self._scheme.fractional_bandwidth * radius
        short = np.minimum(length, 1)
        return np.asarray(np.where(length < 1, (4 - short) / (4 - 2 * short), length + 0.5))


def imaging_weights(
    uvw: Vector, weight: NDArray[np.float32], scheme: Scheme, density: Density | None
) -> Vector:
    """Return the weights to grid with, given natural ones and `uvw` in wavelengths."""
    result = weight.astype(np.float64)
    if density is not None:
        result *= density.factors(uvw)
    if scheme.kind == "radial":
        result *= np.hypot(uvw[:, 0], uvw[:, 1])
    if scheme.taper is not None:
        result *= scheme.taper(uvw)
    return result


def on_grid(uvw: Vector, grid: Grid, standard: bool) -> Mask:
    """Tell which visibilities the pixels sample. The others would be aliased.

    tclean's `standard` gridder also leaves out those whose kernel would cross its grid's edge.
    """
    inside = np.ones(len(uvw), bool)
    for axis, sign in enumerate((1, -1)):
        cycles = uvw[:, axis] * (sign * grid.cell[axis])
        if standard:
            side = _padded_side(grid.shape[axis])
            inside &= np.abs(cycles * side + 0.5) < side / 2 - 3
        else:
            inside &= np.abs(cycles) <= 0.5
    return inside


def _padded_side(side: int) -> int:
    """Return the next even size above 1.2 times `side` with no factor but 2, 3 and 5."""
    padded = int(1.2 * side - 0.5) + 1
    while padded % 2 or pow(30, 64, padded):
        padded += 1
    return padded
