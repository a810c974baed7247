"""The PSF of a wide field, averaged over that field.

At an offset l from the centre, a baseline measures the spatial frequency u - w l. Where that shift
exceeds a uv cell, the far sidelobes of the central PSF are wrong everywhere else, and the dirty
image holds spatial frequencies that convolution with it can never fit. Smearing each baseline over
its shifts keeps the sidelobes that the field has in common and leaves the rest to major cycles.
"""

import math
from collections.abc import Callable

import numpy as np

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.image.grid import Grid

NEGLIGIBLE = 0.3
"""The shift across the field, in uv cells, below which a baseline is not smeared."""
RATIO = 3.0
"""Baselines whose w differ by less than this factor are smeared alike."""


def is_smeared(grid: Grid, rms_w: float) -> bool:
    """Tell whether w, in wavelengths, calls for smearing."""
    return rms_w * _width(grid) ** 2 > NEGLIGIBLE


def smeared_psf(grid: Grid, w: Vector, flat_psf: Callable[[Mask, Grid], Image]) -> Image:
    """Return the PSF on `grid.doubled()`, given that of any baselines on any grid without w."""
    shift = np.abs(w) * _width(grid) ** 2
    groups = np.ceil(np.log(np.maximum(shift / NEGLIGIBLE, 1)) / math.log(RATIO))
    total = np.zeros(grid.doubled().shape, np.float32)
    for group in np.unique(groups):
        chosen = groups == group
        if not group:
            total += flat_psf(chosen, grid.doubled())
            continue
        # A third of the field's width lies between its rms offset and its edge.
        spread = float(np.abs(w[chosen]).mean()) * _width(grid) / 3
        sigmas = [1 / (2 * np.pi * spread * cell) for cell in grid.cell]
        nx, ny = (min(n, math.ceil(4 * s)) for n, s in zip(grid.shape, sigmas, strict=True))
        psf = flat_psf(chosen, Grid((2 * nx, 2 * ny), grid.cell))
        x, y = (
            np.exp(-0.5 * (np.arange(-n, n) / sigma) ** 2, dtype=np.float32)
            for n, sigma in zip((nx, ny), sigmas, strict=True)
        )
        psf *= x[:, None]
        psf *= y
        middle = np.array(grid.shape)
        total[middle[0] - nx : middle[0] + nx, middle[1] - ny : middle[1] + ny] += psf
    return total


def _width(grid: Grid) -> float:
    return max(n * cell for n, cell in zip(grid.shape, grid.cell, strict=True))
