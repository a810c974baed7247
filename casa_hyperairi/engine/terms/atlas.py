"""The parts of an image that hold emission, packed side by side into a smaller image."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from casa_hyperairi.arrays import Mask
from casa_hyperairi.engine.terms.band import Band

Box: TypeAlias = tuple[slice, slice]

TILE = 8
"""Pixels. Regions are made of such squares, which suit the networks' stride."""
_WORTHWHILE = 0.8
"""The share of the image from which packing is not worth its seams."""
_WIDEST = 640
"""Pixels. A network takes that in one facet."""


def tiles_of(shape: tuple[int, int]) -> tuple[int, int]:
    """Return how many tiles cover each side of an image."""
    return -(-shape[0] // TILE), -(-shape[1] // TILE)


def tile_totals(image: NDArray[Any], combine: np.ufunc = np.add) -> NDArray[Any]:
    """Combine the pixels of each tile. Those at the far edges may be fewer."""
    if any(side % TILE for side in image.shape):
        image = np.pad(image, [(0, -side % TILE) for side in image.shape])
    rows = combine.reduce(image.reshape(-1, TILE, image.shape[1]), axis=1)
    return np.asarray(combine.reduce(rows.reshape(len(rows), -1, TILE), axis=2))


def tiles_of_band(band: Band, mine: Iterable[Mask]) -> Mask:
    """Return the tiles that are in any of these, on any rank. Collective."""
    union = np.zeros(tiles_of(band.shape), bool)
    for tiles in mine:
        union |= tiles
    return np.asarray(band.comm.sum(union) > 0)


def lit_tiles(band: Band, images: Iterable[NDArray[Any]]) -> Mask:
    """Return the tiles in which any rank's images are not zero. Collective."""
    return tiles_of_band(band, (tile_totals(image != 0, np.logical_or) for image in images))


class Atlas:
    """Rectangles that cover the chosen `tiles` of an image, and a place for each on one page."""

    def __init__(self, tiles: Mask, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._boxes = [_in_pixels(box, shape) for box in _rectangles(tiles)]
        self._places, self._page = _shelved(self._boxes)
        self.empty = not self._boxes
        self.whole = math.prod(self._page) > _WORTHWHILE * math.prod(shape)
        """The page is simply the image."""
        self.page = shape if self.whole else self._page
        """Its shape."""
        spans = [(0, side) for side in shape]
        if not (self.whole or self.empty):
            axes = zip(*self._boxes, strict=True)
            spans = [(min(s.start for s in axis), max(s.stop for s in axis)) for axis in axes]
        self.bounds: Box = slice(*spans[0]), slice(*spans[1])
        """One rectangle that holds them all."""

    @classmethod
    def of_all(cls, shape: tuple[int, int]) -> "Atlas":
        return cls(np.ones(tiles_of(shape), bool), shape)

    def pack(self, image: NDArray[Any], gaps: float = 0) -> NDArray[Any]:
        """Return the page of an image, which may be that image itself. `gaps` fills the rest."""
        if self.whole:
            return image
        page = np.full(self._page, gaps, image.dtype)
        for box, place in zip(self._boxes, self._places, strict=True):
            page[place] = image[box]
        return page

    def unpack(self, page: NDArray[Any], image: NDArray[Any] | None = None) -> NDArray[Any]:
        """Copy a page back into `image`, or else into an empty one, and return that."""
        image = np.zeros(self._shape, page.dtype) if image is None else image
        if self.whole:
            image[:] = page
            return image
        for box, place in zip(self._boxes, self._places, strict=True):
            image[box] = page[place]
        return image


@dataclass(frozen=True, eq=False)
class Regions:
    """Where a prior need work. Its result is zero elsewhere."""

    tiles: Mask
    """(my planes, tiles along x, tiles along y)"""
    common: Mask
    """The tiles of any plane of the band."""
    planes: Sequence[Atlas]
    band: Atlas

    @classmethod
    def of(cls, tiles: Mask, common: Mask, shape: tuple[int, int]) -> "Regions":
        band = Atlas(common, shape)
        planes = [band if np.array_equal(own, common) else Atlas(own, shape) for own in tiles]
        return cls(tiles, common, planes, band)


def _rectangles(tiles: Mask) -> list[Box]:
    """Return rectangles that cover the tiles and do not touch."""
    tiles = tiles.copy()
    while True:
        boxes: list[Box] = ndimage.find_objects(ndimage.label(tiles)[0])
        if all(tiles[box].all() for box in boxes):
            return boxes
        for box in boxes:
            tiles[box] = True


def _in_pixels(box: Box, shape: tuple[int, int]) -> Box:
    x, y = (slice(TILE * s.start, min(TILE * s.stop, n)) for s, n in zip(box, shape, strict=True))
    return x, y


def _shelved(boxes: list[Box]) -> tuple[list[Box], tuple[int, int]]:
    """Lay boxes out in rows, the tallest first. Return their places, and the page's shape."""
    sizes = [(x.stop - x.start, y.stop - y.start) for x, y in boxes]
    area = sum(height * width for height, width in sizes)
    room = max([min(_WIDEST, 1.2 * math.sqrt(area)), *(width for _, width in sizes)])
    places, top, bottom, left, right = list(boxes), 0, 0, 0, 0
    for n in sorted(range(len(boxes)), key=sizes.__getitem__, reverse=True):
        height, width = sizes[n]
        if left + width > room:
            top, left = bottom, 0
        places[n] = slice(top, top + height), slice(left, left + width)
        bottom, left = max(bottom, top + height + -height % TILE), left + width + -width % TILE
        right = max(right, left)
    return places, (bottom, right)
