"""The coarse grid on which a single dish's map is compared with the model."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ducc0.fft import good_size
from numpy import fft
from numpy.typing import NDArray
from scipy import sparse

from casa_hyperairi.arrays import Image, Vector

PER_BEAM = 5
"""Cells across the dish's beam. With so many, summing pixels into cells aliases nothing."""
_MARGIN = 3 * PER_BEAM
"""Cells beyond each edge of the image. The beam brings in nothing from farther out."""
_REACH = 5.0
"""Cells, at which the Gaussian that sums pixels into them is below 4e-6."""
_FAINTEST = 0.05
"""That Gaussian is not undone where it passes less. The beam passes nothing there."""


@dataclass(frozen=True)
class Cells:
    """They lie along the axes of an image of `field` pixels, `step` pixels apart."""

    field: tuple[int, int]
    step: tuple[float, float]

    @cached_property
    def axes(self) -> list[Vector]:
        """Their places along each axis, in the image's pixels."""
        pairs = zip(self.field, self.step, strict=True)
        counts = (good_size(math.ceil(n / step) + 2 * _MARGIN, True) for n, step in pairs)
        return [(np.arange(n) - _MARGIN) * s for n, s in zip(counts, self.step, strict=True)]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.axes[0]), len(self.axes[1])

    @property
    def area(self) -> float:
        """In pixels."""
        return self.step[0] * self.step[1]

    @cached_property
    def waves(self) -> tuple[Vector, Vector]:
        """The cycles a cell along each axis, on the half plane that `filtered` takes."""
        x, y = fft.fftfreq(self.shape[0]), fft.rfftfreq(self.shape[1])
        return np.asarray(x[:, None], float), np.asarray(y[None], float)

    def gaussian(self, sigma: float) -> Vector:
        """Return the transfer function of a Gaussian of `sigma` cells."""
        u, v = self.waves
        return np.asarray(np.exp(-2 * (np.pi * sigma) ** 2 * (u**2 + v**2)))

    @cached_property
    def sharpening(self) -> Vector:
        """The transfer function that undoes the blur of `summed`, or of `spread`."""
        blur = self.gaussian(1.0)
        return np.asarray((blur > _FAINTEST) / blur)

    def filtered(self, values: NDArray[Any], transfer: NDArray[Any]) -> Vector:
        return np.asarray(fft.irfft2(fft.rfft2(values) * transfer, self.shape))

    def summed(self, image: NDArray[Any]) -> Vector:
        """Return the flux in each cell of an image in Jy/pixel, blurred by one cell."""
        across, up = self._shares
        return np.asarray((up @ (across @ image).T).T)

    def spread(self, values: Vector) -> Image:
        """Return the cells' values at every pixel, blurred likewise. It is the adjoint."""
        across, up = self._shares
        return np.asarray(across.T @ (up.T @ values.T).T, np.float32)

    @cached_property
    def _shares(self) -> list[Any]:
        matrices = []
        for places, side, step in zip(self.axes, self.field, self.step, strict=True):
            apart = (places[:, None] - np.arange(side)) / step
            shares = np.exp(-(apart**2) / 2) * (abs(apart) < _REACH)
            matrices.append(sparse.csr_array(shares / shares.sum(axis=0)))
        return matrices
