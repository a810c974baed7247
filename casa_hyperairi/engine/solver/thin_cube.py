"""A copy of a model that takes little memory where the sky is empty."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Cube, Image

_THIN = 0.1
"""The share of lit pixels below which a plane is kept as a list of them."""


class ThinCube:
    """Its planes must not be written to."""

    def __init__(self, cube: Cube) -> None:
        self._shape = cube.shape
        self._planes = [_thinned(image) for image in cube]

    def __getitem__(self, k: int) -> Image:
        places, values = self._planes[k]
        if places is None:
            return values
        image = np.zeros(self._shape[1:], np.float32)
        image.ravel()[places] = values
        return image

    def __iter__(self) -> Iterator[Image]:
        return map(self.__getitem__, range(len(self._planes)))

    def dense(self) -> Cube:
        cube = np.empty(self._shape, np.float32)
        for k, image in enumerate(self):
            cube[k] = image
        return cube


def _thinned(image: Image) -> tuple[NDArray[np.intp] | None, Image]:
    lit = image != 0
    if np.count_nonzero(lit) > _THIN * lit.size:
        return None, image.copy()
    return np.flatnonzero(lit), image[lit]
