"""Users' images, carried onto the pixels of the cube."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.casa.geometry.frames import Direction
from casa_hyperairi.casa.images.coordinates import Coordinates, coordinate_tool
from casa_hyperairi.casa.images.files import ImageReader
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.image.grid import Grid

_POINTS_AT_ONCE = 1 << 18
"""Bounds the memory of CASA's conversion of coordinates."""
_SAME_PIXEL = 0.01
"""Pixels. Images that differ by less are not regridded."""
_LARGEST_PADDED = 4096
"""Pixels a side up to which an image may be padded by any amount."""


class Regridder:
    """Maps the planes of one image onto an image of `shape` with other coordinates."""

    def __init__(self, source: ImageReader, target: Coordinates, shape: tuple[int, int]) -> None:
        self._source, self._target, self._shape = source.coordinates, target, shape
        self._nearest: NDArray[np.intp] | None = None
        self._source_shape = source.shape
        corners = np.array([[0, shape[0] - 1, 0], [0, 0, shape[1] - 1]], float)
        moved = np.abs(_transfer(corners, self._source, target) - corners)
        self.identical = source.shape == shape and bool((moved < _SAME_PIXEL).all())

    def sample(self, pixels: Image, outside: float) -> Image:
        """Give each target pixel the value of the nearest source pixel."""
        if self.identical:
            return pixels
        if self._nearest is None:
            centres = np.indices(self._shape, float).reshape(2, -1)
            self._nearest = _flat(_transfer(centres, self._target, self._source), pixels.shape)
        return np.append(pixels.ravel(), np.float32(outside))[self._nearest].reshape(self._shape)

    def place(self, positions: Vector) -> Vector:
        """Return where positions (n, 2) in the source's pixels fall in the target's."""
        if self.identical or not len(positions):
            return positions
        return np.asarray(_transfer(positions.T, self._source, self._target).T)

    def origins(self, positions: Vector) -> Vector:
        """Return where positions (2, n) in the target's pixels fall in the source's."""
        return _transfer(positions, self._target, self._source)

    def north(self) -> float:
        """Return the position angle, at the target's middle, of the north of the source's frame."""
        middle = self.origins(np.array(self._shape, float)[:, None] // 2)[:, 0]
        dx, dy = cell_size(self._target)
        with coordinate_tool(_sky_only(self._source)) as tool:
            tool.setunits(["rad", "rad"])
            tool.setconversiontype(direction=_direction(self._source)["system"])
            ahead = tool.topixel(np.add(tool.toworld(middle)["numeric"], [0, dy]))["numeric"]
        x, y = np.diff(_transfer(np.column_stack([middle, ahead]), self._source, self._target))[
            :, 0
        ]
        return math.atan2(-x * dx, y * dy)

    def deposit(self, pixels: Image) -> Image:
        """Move fluxes to the target pixels that they lie in, which keeps their sum."""
        if self.identical:
            return pixels
        ratio = max(cell_size(self._source)) / min(cell_size(self._target))
        parts = math.ceil(min(2 * ratio, 32) - 1e-6)
        lit = np.array(np.nonzero(pixels), float)
        centre, along_x, along_y = (
            _transfer(lit + np.array(step)[:, None], self._source, self._target)
            for step in ((0, 0), (1, 0), (0, 1))
        )
        fluxes, total = pixels[pixels != 0] / parts**2, np.zeros(math.prod(self._shape) + 1)
        for dx, dy in (np.indices((parts, parts)).reshape(2, -1).T + 0.5) / parts - 0.5:
            places = centre + dx * (along_x - centre) + dy * (along_y - centre)
            np.add.at(total, _flat(places, self._shape), fluxes)
        return total[:-1].reshape(self._shape).astype(np.float32)


def cell_size(coordinates: Coordinates) -> tuple[float, float]:
    """Return the sides of a pixel, in radians."""
    direction, quanta = _direction(coordinates), load_casatools().quanta()
    dx, dy = (
        abs(quanta.convert({"value": float(step), "unit": str(unit)}, "rad")["value"])
        for step, unit in zip(direction["cdelt"], direction["units"], strict=True)
    )
    return dx, dy


def middle(coordinates: Coordinates, shape: tuple[int, ...]) -> Direction:
    """Return the direction of an image's central pixel."""
    return direction_of(coordinates, [side // 2 for side in shape])


def centred_grid(
    coordinates: Coordinates, shape: tuple[int, ...]
) -> tuple[Grid, Direction, list[tuple[int, int]]] | None:
    """Return a Grid that holds an image's pixels, its centre, and the padding that makes it up.

    There is none if they are turned, mirrored or in another projection than SIN.
    """
    direction = _direction(coordinates)
    reference = np.rint(direction["crpix"]).astype(int)
    halves = np.maximum(reference, np.subtract(shape, reference))
    if not (
        direction["projection"] == "SIN"
        and not np.any(direction["projection_parameters"])
        and np.allclose(direction["pc"], np.eye(2), rtol=0, atol=1e-9)
        and np.allclose(direction["crpix"], reference, rtol=0, atol=1e-4)
        and direction["cdelt"][0] < 0 < direction["cdelt"][1]
        and (2 * halves <= np.maximum(2 * np.array(shape), _LARGEST_PADDED)).all()
    ):
        return None
    before, after = (halves - reference).tolist(), (halves + reference - shape).tolist()
    grid = Grid((2 * int(halves[0]), 2 * int(halves[1])), cell_size(coordinates))
    return (
        grid,
        direction_of(coordinates, reference.tolist()),
        list(zip(before, after, strict=True)),
    )


def direction_of(coordinates: Coordinates, pixel: Sequence[float]) -> Direction:
    """Return the direction of a place in an image's pixels."""
    frame = _direction(coordinates)["system"]
    with coordinate_tool(_sky_only(coordinates)) as tool:
        tool.setunits(["rad", "rad"])
        tool.setconversiontype(direction=frame)
        return Direction(frame, *map(float, tool.toworld(pixel)["numeric"]))


def _direction(coordinates: Coordinates) -> dict[str, Any]:
    return next(dict(value) for key, value in coordinates.items() if key.startswith("direction"))


def _sky_only(coordinates: Coordinates) -> Coordinates:
    axes = np.array([0, 1], np.int32)
    maps: Coordinates = {"pixelmap0": axes, "worldmap0": axes}
    maps |= {"pixelreplace0": np.zeros(2), "worldreplace0": np.zeros(2)}
    return {"direction0": _direction(coordinates), **maps}


def _transfer(pixels: NDArray[Any], source: Coordinates, target: Coordinates) -> NDArray[Any]:
    """Return where pixels of shape (2, n) fall in the target; NaN where they do not."""
    result = np.full(pixels.shape, np.nan)
    with coordinate_tool(_sky_only(source)) as old, coordinate_tool(_sky_only(target)) as new:
        for tool in (old, new):
            tool.setunits(["rad", "rad"])
            tool.setconversiontype(direction=_direction(target)["system"])
        for first in range(0, pixels.shape[1], _POINTS_AT_ONCE):
            part = np.s_[:, first : first + _POINTS_AT_ONCE]
            world = old.toworldmany(np.ascontiguousarray(pixels[part]))["numeric"]
            result[part] = new.topixelmany(world)["numeric"]
    return result


def _flat(places: NDArray[Any], shape: tuple[int, ...]) -> NDArray[np.intp]:
    """Return flat indices of the nearest pixels, and one past the last for those outside."""
    x, y = np.floor(np.nan_to_num(places, nan=-1) + 0.5).clip(-1, max(shape)).astype(np.intp)
    inside = (x >= 0) & (x < shape[0]) & (y >= 0) & (y < shape[1])
    return np.where(inside, x * shape[1] + y, shape[0] * shape[1])
