"""Points of the sky that are not bound to pixels."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Cube, Mask, Vector
from casa_hyperairi.engine.image.grid import Grid

REACH = 5
"""A point is spread over this many pixels to either side."""
_FAITHFUL = 0.33
"""Cycles a pixel up to which the spread point has the point's visibility, to about 1 in 1000."""
_BLOCK = 2**16
"""Terms of a direct sum that are made together, in the processor's cache."""


@dataclass(frozen=True, eq=False)
class Points:
    """The components in one plane."""

    positions: Vector
    """(n, 2): x and y in pixels, counted as the image's indices are. They may lie outside it."""
    flux: Vector
    """(n,) in Jy, in the sense of the model's pixels."""
    slope: Vector | None = None
    """(n,) in Jy/Hz: how the flux changes across the plane's channels, if that is known."""

    def __len__(self) -> int:
        return len(self.positions)

    def visibilities(
        self, uvw: Vector, grid: Grid, use_w: bool = True, detuning: Vector | None = None
    ) -> NDArray[np.complex128]:
        """Return the direct Fourier sum, (rows,) in Jy, for `uvw` (rows, 3) in wavelengths.

        `detuning` is each row's frequency less the plane's, which the `slope` needs.
        """
        lit, total = self.flux != 0, np.zeros(len(uvw), np.complex128)
        # Ignoring w is an approximation for the image, and no source beyond it would be met.
        curved = use_w | ~inside(self.positions[lit], grid.shape)
        towards, flux = direction_cosines(self.positions[lit], grid, curved), self.flux[lit]
        rows = max(1, _BLOCK // max(1, len(flux)))
        for first in range(0, len(uvw) if lit.any() else 0, rows):
            block = slice(first, first + rows)
            angle = phases(uvw[block], towards)
            for part, wave in ((total.real, np.cos(angle)), (total.imag, np.sin(angle))):
                part[block] = np.einsum("nr,n->r", wave, flux)
                if self.slope is not None and detuning is not None:
                    part[block] += detuning[block] * np.einsum("nr,n->r", wave, self.slope[lit])
        return total

    def deposit(self, image: NDArray[Any], signed: Mask | bool = True) -> None:
        """Add the points that lie inside `image` to its pixels, keeping their flux and centroid.

        A `signed` deposit rings, and has the point's visibilities. The other one is bilinear.
        """
        lit = inside(self.positions, image.shape) & (self.flux != 0)
        for rings in (True, False):
            if (here := lit & (signed == rings)).any():
                x, y = _both_taps(self.positions[here].astype(float).tobytes(), image.shape, rings)
                values = self.flux[here, None, None] * x[1][:, :, None] * y[1][:, None]
                np.add.at(image, (x[0][:, :, None], y[0][:, None]), values.astype(image.dtype))


@dataclass(frozen=True, eq=False)
class Components:
    """Points that have one position for the band, and a flux in each plane."""

    positions: Vector
    """(n, 2), as in `Points`. The same on every rank."""
    flux: Vector
    """(planes, n) in Jy, for this rank's planes."""
    signed: Mask | bool = True
    """Which of `Points.deposit`'s kernels puts each on pixels: (n,), or one for all."""

    @classmethod
    def none(cls, planes: int) -> "Components":
        return cls(np.zeros((0, 2)), np.zeros((planes, 0)))

    def __len__(self) -> int:
        return len(self.positions)

    def plane(self, k: int) -> Points:
        return Points(self.positions, self.flux[k])

    def deposited(self, pixels: Cube) -> Cube:
        """Return the whole sky on pixels: `pixels` itself if there is no component."""
        whole = pixels.copy() if len(self) else pixels
        for k, image in enumerate(whole):
            self.plane(k).deposit(image, self.signed)
        return whole


def inside(positions: Vector, shape: tuple[int, ...]) -> Mask:
    """Tell which positions lie on an image of this shape."""
    return np.asarray(((positions >= -0.5) & (positions < np.subtract(shape, 0.5))).all(axis=1))


def direction_cosines(positions: Vector, grid: Grid, use_w: Mask | bool = True) -> Vector:
    """Return (l, m, n - 1) for positions in pixels, with the signs of `operator`."""
    east, north = ((positions - grid.reference_pixel) * [-grid.cell[0], grid.cell[1]]).T
    square = np.minimum(east**2 + north**2, 1)
    return np.stack([east, north, use_w * -square / (1 + np.sqrt(1 - square))], axis=1)


def phases(uvw: Vector, towards: Vector) -> NDArray[np.float32]:
    """Return the phase in radians, (directions, rows), of a unit point in each direction."""
    turns = towards[:, :1] * uvw[:, 0] + towards[:, 1:2] * uvw[:, 1] + towards[:, 2:] * uvw[:, 2]
    turns -= np.rint(turns)
    return np.asarray(2 * np.pi * turns, np.float32)


def taps(places: Vector, side: int, signed: bool = True) -> tuple[NDArray[np.intp], Vector]:
    """Return the pixels of one axis and the weights, both (n, taps), that stand for each place.

    Taps that would fall off the axis are moved to its end, so that no flux is lost.
    """
    below = np.floor(places)
    share = (places - below)[:, None]
    weights = kernel(places - below) if signed else np.hstack([1 - share, share])
    reach = weights.shape[1] // 2
    pixels = below.astype(np.intp)[:, None] + np.arange(1 - reach, reach + 1)
    return pixels.clip(0, side - 1), weights


@lru_cache(4)
def _both_taps(positions: bytes, shape: tuple[int, int], signed: bool) -> list[tuple[Any, Vector]]:
    """Every plane of an iteration asks for the same."""
    axes = zip(np.frombuffer(positions).reshape(-1, 2).T, shape, strict=True)
    return [taps(places, side, signed) for places, side in axes]


def kernel(fractions: Vector) -> Vector:
    """Return weights (n, 2 REACH) for points that far beyond the pixel `REACH - 1`.

    They are the least-squares fit to the point's visibility up to `_FAITHFUL`, with its flux and
    centroid exact. Stored models are taken apart with them, so they belong to the format.
    """
    offsets = np.arange(1 - REACH, REACH + 1) - fractions[:, None]
    wanted = np.column_stack([np.sinc(2 * _FAITHFUL * offsets), np.ones(len(offsets)), fractions])
    return np.asarray(np.einsum("ij,nj->ni", _solver(), wanted))


@cache
def _solver() -> Vector:
    pixels = np.arange(1 - REACH, REACH + 1.0)
    moments = np.stack([np.ones_like(pixels), pixels])
    overlap = np.sinc(2 * _FAITHFUL * (pixels[:, None] - pixels))
    system = np.block([[overlap, moments.T], [moments, np.zeros((2, 2))]])
    return np.asarray(np.linalg.inv(system)[: len(pixels)])
