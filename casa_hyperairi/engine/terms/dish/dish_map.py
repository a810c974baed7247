"""One plane of a single dish's map: its noise, and the sky that it shows by itself."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.engine.image.blur import blur, blurred_noise
from casa_hyperairi.engine.image.sums import robust_rms
from casa_hyperairi.engine.terms.dish.cells import PER_BEAM, Cells

_EMPTY = 0.05
"""The share of negative pixels from which a map has enough empty sky to show its noise."""
_CLEANEST = 2e-3
"""The least noise of a cell, over the peak. No beam is known better than that."""
_SLOPE = 3.0
"""The sky's power falls with this power of the spatial frequency, as that of clouds does."""
_LARGEST = 4 * PER_BEAM
"""Cells. The sky's power is flat on larger scales."""
_STEPS = 150
"""Of conjugate gradients. Only the guess at blanked sky is still changing by then."""


@dataclass(frozen=True, eq=False)
class DishMap:
    cells: Cells
    values: Vector
    """Jy/cell."""
    valid: Mask
    beam: NDArray[Any]
    """The transfer function, which is 1 at zero spacing."""
    noise: float
    """Jy/cell: the white noise that is as strong as the map's on the scale of its beam."""
    detuning: float = 0.0
    """The log of the frequency of its plane of the cube over its own."""

    @property
    def rms(self) -> float:
        """The `noise`, but no less than the beam's errors leave."""
        peak = float(abs(self.values[self.valid]).max())
        return max(self.noise, _CLEANEST * peak, float(np.finfo(np.float32).tiny))

    def deconvolved(self) -> Vector:
        """Return Wiener's estimate of the sky in Jy/cell. It goes on smoothly over blanks."""
        from scipy.sparse.linalg import LinearOperator, cg

        cells, seen = self.cells, self.valid * self.values / self.rms
        power = (1 + _LARGEST**2 * sum(w**2 for w in cells.waves)) ** (-_SLOPE / 2)
        passed = abs(self.beam) ** 2
        power *= max(1.0, float(np.mean(seen[self.valid] ** 2))) / np.mean(power * passed)

        def normal(sky: Vector) -> Vector:
            mapped = self.valid * cells.filtered(sky, self.beam)
            return cells.filtered(mapped, self.beam.conj()) + cells.filtered(sky, 1 / power)

        def without_blanks(image: Vector) -> Vector:
            return cells.filtered(image, 1 / (passed + 1 / power))

        matrix, inverse = (
            LinearOperator((seen.size,) * 2, lambda x, f=f: f(x.reshape(cells.shape)), dtype=float)
            for f in (normal, without_blanks)
        )
        dirty = cells.filtered(seen, self.beam.conj()).ravel()
        sky = cg(matrix, dirty, rtol=1e-6, maxiter=_STEPS, M=inverse)[0]
        return np.asarray(sky.reshape(cells.shape) * self.rms)


def map_noise(pixels: Vector, valid: Mask, beam: float) -> float:
    """Return the white noise that is as strong as a map's, whose beam is so many pixels wide.

    Differences of neighbours hold none of the sky, but miss noise that gridding has smoothed. The
    negative side of the map at half the beam shows that, if some of the sky is empty.
    """
    fine, inner = np.diff(np.diff(pixels, 2, 0), 2, 1) / 6, ndimage.minimum_filter(valid, 3)
    fine = fine[inner[1:-1, 1:-1]]
    white = robust_rms(fine, every_pixel=True) if fine.size else 0.0
    smooth = blur(pixels * valid, beam / 4)[inner]
    if np.count_nonzero(smooth < 0) <= _EMPTY * smooth.size:
        return white
    both_sides = np.outer([1, -1], smooth[smooth < 0])
    return max(white, robust_rms(both_sides, every_pixel=True) / blurred_noise(beam / 4))
