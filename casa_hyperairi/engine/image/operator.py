"""The measurement operator and its adjoint. The Fourier convention is stated here.

A MeasurementSet holds  V(u, v, w) = sum of I(l, m) exp(+2 pi i (u l + v m + w (n - 1))),  with l
to the east, m to the north and I in Jy/pixel. Images are indexed [x, y] with x to the west.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0 import wgridder
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.errors import ParameterError

LIGHT_SPEED = 299792458.0
SINGLE_PRECISION = 1e-5
"""ducc0 grids in single precision only to an accuracy coarser than this."""
COARSEST, FINEST = 1e-4, 1e-7
"""Accuracies. A coarser one saves little, and images cannot hold a finer one."""

_ERROR_OVER_NOISE = 0.1
"""The gridder's error then adds 0.5% to the noise."""
_SMALLEST_SIDE = 32
"""Pixels. ducc0 grids no smaller image."""
_MOST_W_NODES = 4
"""Flat images between which a small w-term is interpolated. With more, ducc0's own is cheaper."""
_IN_WAVELENGTHS = np.array([LIGHT_SPEED])


@dataclass(frozen=True)
class Operator:
    """Degrids and grids with ducc0's wgridder, on images of any shape.

    Results are in single precision if the accuracy is coarser than SINGLE_PRECISION, else double.
    With more than one thread, their last bits depend on the number of threads.
    """

    grid: Grid
    accuracy: float = 1e-5
    """Rms error over the rms of the result."""
    use_w: bool = True

    def predict(
        self, model: NDArray[Any], uvw: Vector, frequencies: Vector, nthreads: int = 1
    ) -> NDArray[Any]:
        r"""Return the visibilities of a model.

        .. math:: V(u, v, w) = \sum_{l, m} I(l, m)\, e^{2 \pi i (u l + v m + w (n - 1))}

        Args:
            model: I, of the grid's shape in Jy/pixel, with x to the west and y to the north.
            uvw: Shape (rows, 3), in metres.
            frequencies: Shape (channels,), rising, in Hz.
            nthreads: For the gridder.

        Returns:
            Complex, of shape (rows, channels), in Jy.
        """
        if np.shape(model) != tuple(self.grid.shape):
            raise ParameterError(
                f"model has the shape {np.shape(model)}, and must be the grid's, {self.grid.shape}."
            )
        padded = np.zeros(self._padded_shape, self._real_type)
        padded[self._window] = model
        arguments = self._arguments(uvw, frequencies, nthreads)
        nodes = self._w_nodes(uvw, frequencies)
        if not nodes:
            return np.asarray(
                wgridder.dirty2vis(dirty=padded, do_wgridding=nodes is None, **arguments)
            )
        total = np.zeros((len(uvw), len(frequencies)), self._complex_type)
        for share, phase in self._w_terms(nodes, uvw, frequencies):
            phase *= wgridder.dirty2vis(dirty=padded * share, **arguments)
            total += phase
        return total

    def image(
        self, vis: NDArray[Any], uvw: Vector, frequencies: Vector, nthreads: int = 1
    ) -> NDArray[Any]:
        r"""Return the adjoint of `predict`, which is neither weighted nor normalised.

        .. math:: I(l, m) = \mathrm{Re} \sum V(u, v, w)\, e^{-2 \pi i (u l + v m + w (n - 1))}

        Args:
            vis: V, complex, of shape (rows, channels).
            uvw: Shape (rows, 3), in metres.
            frequencies: Shape (channels,), rising, in Hz.
            nthreads: For the gridder.

        Returns:
            An image [x, y] of the grid's shape, in the unit of `vis`.
        """
        vis = np.ascontiguousarray(vis, self._complex_type)
        nx, ny = self._padded_shape
        arguments = self._arguments(uvw, frequencies, nthreads) | {"npix_x": nx, "npix_y": ny}
        nodes = self._w_nodes(uvw, frequencies)
        if not nodes:
            padded = wgridder.vis2dirty(vis=vis, do_wgridding=nodes is None, **arguments)
        else:
            padded = sum(
                share * wgridder.vis2dirty(vis=vis * phase.conj(), **arguments)
                for share, phase in self._w_terms(nodes, uvw, frequencies)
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
            "flip_v": True,
            "divide_by_n": False,
            "nthreads": nthreads,
        }

    def _w_nodes(self, uvw: Vector, frequencies: Vector) -> list[float] | None:
        """Return values of n - 1 between which exp(2 pi i w (n - 1)) may be interpolated.

        Each costs one flat gridding, and w-gridding costs five or more. An empty list means that
        w can be ignored, and None that it takes w-gridding.
        """
        if not self.use_w or not len(uvw):
            return []
        if self.grid.radius >= 1:
            return None
        depth = self.grid.depth
        squares = (2 * np.pi * depth * frequencies[-1] / LIGHT_SPEED * uvw[:, 2]) ** 2
        if math.sqrt(squares.mean()) < self.accuracy / 2:
            return []
        power = np.ones_like(squares)
        for count in range(1, _MOST_W_NODES + 1):
            power *= squares
            error = 2 * math.sqrt(power.mean()) / (4**count * math.factorial(count))
            if error < self.accuracy / 2:
                angles = (np.arange(count) + 0.5) * np.pi / count
                return [depth * (math.cos(angle) - 1) / 2 for angle in angles]
        return None

    def _w_terms(
        self, nodes: list[float], uvw: Vector, frequencies: Vector
    ) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
        """Yield each Chebyshev node's Lagrange polynomial over the image, and its w-phase."""
        x, y = (
            (np.arange(side) - side // 2) * cell
            for side, cell in zip(self._padded_shape, self.grid.cell, strict=True)
        )
        squares = np.minimum(np.add.outer(x**2, y**2), self.grid.radius**2)
        curve = -squares / (1 + np.sqrt(1 - squares))
        w = np.outer(uvw[:, 2], frequencies / LIGHT_SPEED)
        for node in nodes:
            share = np.ones(curve.shape, self._real_type)
            for other in nodes:
                if other != node:
                    share *= (curve - other) / (node - other)
            yield share, _phasor((2 * np.pi * node * w).astype(self._real_type))

    @property
    def _complex_type(self) -> np.dtype[Any]:
        return np.result_type(self._real_type, np.complex64)

    @property
    def _real_type(self) -> type[np.floating[Any]]:
        return np.float32 if self.accuracy > SINGLE_PRECISION else np.float64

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


@dataclass(frozen=True)
class OffsetOperator:
    """An Operator, with w, for a grid whose reference pixel is not the phase centre."""

    grid: Grid
    accuracy: float
    offset: tuple[float, float]
    """Direction cosines of the reference pixel, to the east and north."""

    def predict(self, model: NDArray[Any], uvw: Vector) -> NDArray[Any]:
        """Return the visibilities (rows,) of a model, for `uvw` in wavelengths."""
        if not self._is_near(uvw):
            return self._exact.predict(model, uvw, _IN_WAVELENGTHS)[:, 0]
        centred = self._centred.predict(model, self.local(uvw), _IN_WAVELENGTHS)[:, 0]
        return np.asarray(centred * self.phase(uvw))

    def image(self, vis: NDArray[Any], uvw: Vector) -> NDArray[Any]:
        """Return the adjoint of `predict`."""
        if not self._is_near(uvw):
            return self._exact.image(vis[:, None], uvw, _IN_WAVELENGTHS)
        shifted = vis * self.phase(uvw).conj()
        return self._centred.image(shifted[:, None], self.local(uvw), _IN_WAVELENGTHS)

    def local(self, uvw: Vector) -> Vector:
        """Return the spatial frequencies that baselines measure about the reference pixel."""
        slope = np.array([*self.offset, 0]) / max(self._height, 1e-3)
        return np.asarray(uvw - uvw[:, 2:] * slope)

    def _is_near(self, uvw: Vector) -> bool:
        """Tell whether the sky curves about the reference pixel as it does about the centre."""
        distance = math.hypot(*self.offset)
        excess = 2 * distance * (distance + self.grid.radius)
        phase = 2 * math.pi * self.grid.depth * math.sqrt(np.square(uvw[:, 2]).mean())
        return distance < 0.1 and excess * phase < self.accuracy / 2

    def phase(self, uvw: Vector) -> NDArray[Any]:
        """Return the visibilities of a unit point at the reference pixel."""
        east, north = self.offset
        drop = (east**2 + north**2) / (1 + self._height)
        turns = uvw[:, 0] * east + uvw[:, 1] * north - uvw[:, 2] * drop
        kind = np.float32 if self.accuracy > SINGLE_PRECISION else np.float64
        return _phasor((2 * np.pi * (turns - np.rint(turns))).astype(kind))

    @property
    def _height(self) -> float:
        return math.sqrt(max(0.0, 1 - self.offset[0] ** 2 - self.offset[1] ** 2))

    @property
    def _centred(self) -> Operator:
        return Operator(self.grid, self.accuracy)

    @property
    def _exact(self) -> Operator:
        return _Displaced(self.grid, self.accuracy, offset=self.offset)


@dataclass(frozen=True)
class _Displaced(Operator):
    """Leaves the offset to ducc0, whose w-gridding is exact there too, but slower."""

    offset: tuple[float, float] = (0.0, 0.0)

    def _arguments(self, uvw: Vector, frequencies: Vector, nthreads: int) -> dict[str, Any]:
        centre = {"center_x": -self.offset[0], "center_y": -self.offset[1]}
        return super()._arguments(uvw, frequencies, nthreads) | centre

    def _w_nodes(self, uvw: Vector, frequencies: Vector) -> None:
        return None


def accuracy_for(rms: float, amplitude: float) -> float:
    """Return the accuracy at which errors on visibilities of this size stay below the noise."""
    accuracy = _ERROR_OVER_NOISE * rms / amplitude if amplitude else COARSEST
    # Rounding keeps the choice the same when weights or fluxes are scaled.
    return float(f"{min(max(accuracy, FINEST), COARSEST):.0e}")


def recentring_phase(extra_w: Vector, frequencies: Vector) -> NDArray[np.complex64]:
    """Return the factors (rows, channels) that move visibilities to another phase centre.

    `extra_w` is each row's w towards the new centre less its w towards the old one, in metres.
    """
    turns = np.outer(extra_w, frequencies / LIGHT_SPEED)
    return _phasor((-2 * np.pi * (turns - np.rint(turns))).astype(np.float32))


def _phasor(angle: NDArray[Any]) -> NDArray[Any]:
    phasor = np.empty(angle.shape, np.result_type(angle, np.complex64))
    phasor.real, phasor.imag = np.cos(angle), np.sin(angle)
    return phasor
