"""Small squares of an image."""

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector


def cut_out(image: Image, centres: NDArray[np.intp], reach: int) -> Vector:
    """Return the squares (n, 2 reach + 1, 2 reach + 1) about some pixels, with 0 off the image."""
    x, y = (centres[:, axis, None] + np.arange(-reach, reach + 1) for axis in (0, 1))
    on = ((x >= 0) & (x < image.shape[0]))[:, :, None] & ((y >= 0) & (y < image.shape[1]))[:, None]
    x, y = x.clip(0, image.shape[0] - 1), y.clip(0, image.shape[1] - 1)
    return np.asarray(image[x[:, :, None], y[:, None]] * on, np.float64)
