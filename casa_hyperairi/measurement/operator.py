"""The measurement operator and its adjoint. Every sign and flip of the project is in this module.

A MeasurementSet holds  V(u, v, w) = sum of I(l, m) exp(+2 pi i (u l + v m + w (n - 1))),  with l
to the east, m to the north and I in Jy/pixel. Images are indexed [x, y] with x to the west.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0 import wgridder
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.measurement.grid import Grid

LIGHT_SPEED = 299792458.0
SINGLE_PRECISION = 1e-6
"""The finest accuracy that is computed in single precision."""

_SMALLEST_SIDE = 32


@dataclass(frozen=True)
class Operator:
    """Degrids and grids with ducc0's wgridder, on images of any shape.

    Results are in single precision down to an accuracy of SINGLE_PRECISION, and in double below.
    With more than one thread, their last bits depend on the number of threads.
    """

    grid: Grid
    accuracy: float = 1e-5
    """Rms error over the rms of the result."""
    use_w: bool = True

    def predict(
        self, model: NDArray[Any], uvw: Vector, frequencies: Vector, nthreads: int = 1
    ) -> NDArray[Any]:
        """Return the visibilities (rows, channels) in Jy of a model [x, y] in Jy/pixel.

        `uvw` is (rows, 3) in metres and `frequencies` is in Hz, rising.
        """
        padded = np.zeros(self._padded_shape, self._real_type)
        padded[self._window] = model
        vis: NDArray[Any] = wgridder.dirty2vis(
            dirty=padded, **self._arguments(uvw, frequencies, nthreads)
        )
        return vis

    def image(
        self, vis: NDArray[Any], uvw: Vector, frequencies: Vector, nthreads: int = 1
    ) -> NDArray[Any]:
        """Return the adjoint of `predict`: the real part of a plain sum over visibilities."""
        padded = np.zeros(self._padded_shape, self._real_type)
        wgridder.vis2dirty(
            vis=np.ascontiguousarray(vis, np.result_type(self._real_type, np.complex64)),
            dirty=padded,
            **self._arguments(uvw, frequencies, nthreads),
        )
        return np.ascontiguousarray(padded[self._window])

    def _arguments(self, uvw: Vector, frequencies: Vector, nthreads: int) -> dict[str, Any]:
        # ducc0 has exp(-2 pi i (u x + v y - w (n - 1))). With x = -l, only v is left to flip.
        return {
            "uvw": np.ascontiguousarray(uvw, np.float64),
            "freq": np.ascontiguousarray(frequencies, np.float64),
            "pixsize_x": self.grid.cell[0],
            "pixsize_y": self.grid.cell[1],
            "epsilon": self.accuracy,
            "do_wgridding": self.use_w,
            "flip_v": True,
            "divide_by_n": False,
            "nthreads": nthreads,
        }

    @property
    def _real_type(self) -> type[np.floating[Any]]:
        return np.float32 if self.accuracy >= SINGLE_PRECISION else np.float64

    @property
    def _padded_shape(self) -> tuple[int, ...]:
        return tuple(max(_SMALLEST_SIDE, side + side % 2) for side in self.grid.shape)

    @property
    def _window(self) -> tuple[slice, ...]:
        """Where the image lies in the even-sided one of ducc0, with their centres together."""
        return tuple(
            slice(padded // 2 - side // 2, padded // 2 - side // 2 + side)
            for side, padded in zip(self.grid.shape, self._padded_shape, strict=True)
        )


def recentring_phase(extra_w: Vector, frequencies: Vector) -> NDArray[np.complex64]:
    """Return the factors (rows, channels) that move visibilities to another phase centre.

    `extra_w` is each row's w towards the new centre less its w towards the old one, in metres.
    """
    turns = np.outer(extra_w, frequencies / LIGHT_SPEED)
    angle = (-2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.asarray(np.cos(angle) + 1j * np.sin(angle), np.complex64)
