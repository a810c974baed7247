"""A few of a plane's visibilities, for questions that images cannot answer."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector


@dataclass(frozen=True)
class Sample:
    """Some of a channel's visibilities."""

    uvw: Vector
    """(n, 3) in wavelengths, towards the centre of the image."""
    data: NDArray[np.complex64]
    model: NDArray[np.complex64]
    weight: Vector
    """1 / (measured variance of each of the real and imaginary parts)."""

    @property
    def baseline(self) -> Vector:
        """Projected length in wavelengths."""
        return np.asarray(np.hypot(self.uvw[:, 0], self.uvw[:, 1]))
