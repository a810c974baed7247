"""Asking the data whether a peak is narrower than pixels can hold.

Non-negative pixels give a point between them a variance of up to 1/4 of a pixel squared. So the
model near a peak is taken out, and in its place a point, its first and second derivatives and a
sloping background are fitted. The second derivatives over the flux are the source's variance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ducc0.fft import good_size
from numpy import fft

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.image.components import REACH, kernel
from casa_hyperairi.engine.image.squares import cut_out
from casa_hyperairi.engine.solver.search.peaks import Snapshot
from casa_hyperairi.engine.solver.state import SolverState

WIDEST = 0.4
"""Pixels squared: the largest variance of what may be treated as a point."""
RESOLVED = 0.1
"""The variance from which a source is better left to pixels, if they can hold it."""
_FLUX, _SHIFT, _SPREAD, _BACKGROUND = 0, slice(1, 3), slice(3, 6), 6


@dataclass(frozen=True)
class Verdict:
    """For each of the peaks that were tested."""

    is_point: Mask
    """The data show it."""
    may_be_point: Mask
    """The data suggest it."""
    is_no_point: Mask
    """Pixels suit it better. Until a peak has a point, their blur biases this towards True."""
    positions: Vector
    flux: Vector
    """(my planes, peaks) in Jy."""
    background: Vector
    """The same, in Jy/pixel."""


class PointTest:
    """Collective."""

    def __init__(self, state: SolverState) -> None:
        self._state = state
        radius = float(np.clip(1.3 * np.median(state.band.beam_pixels), 3.5, 12))
        self.reach = math.ceil(radius)
        x, y = np.mgrid[-self.reach : self.reach + 1, -self.reach : self.reach + 1] / radius
        self.taper = np.sin(np.pi * (1 - np.hypot(x, y)).clip(0, 0.5)) ** 2
        """What counts as near a peak."""
        one, slope, curve = [0, 1, 0], [-0.5, 0, 0.5], [0.5, -1, 0.5]
        pairs = (one, one), (slope, one), (one, slope), (curve, one), (one, curve), (slope, slope)
        stencils = [np.pad(np.outer(*pair), self.reach - 1) for pair in pairs]
        self._basis = np.array([*stencils, self.taper, self.taper * x, self.taper * y])

    def __call__(self, peaks: Vector, now: Snapshot, held: Vector | None = None) -> Verdict:
        """`held` is the flux (my planes, peaks) of points that the model already has at them."""
        band = self._state.band
        fits = band.map(lambda k: self._fit(k, peaks, now.residual[k]), range(len(band.planes)))
        rows = []
        for k, ((values, variances), rms) in enumerate(zip(fits, now.rms, strict=True)):
            values[:, _FLUX] += 0 if held is None else held[k]
            weight = values[:, :1] / (variances * rms**2)
            rows.append([weight * values, weight * values[:, :1]])
        sums = band.gather(np.ravel(rows)).reshape(band.size, 2, len(peaks), -1).sum(axis=0)
        ratios, errors = sums[0] / (sums[1] + 1e-300), (sums[1] + 1e-300) ** -0.5
        shift, (xx, yy, xy) = ratios[:, _SHIFT], ratios[:, _SPREAD].T
        xx, yy, xy = xx - shift[:, 0] ** 2, yy - shift[:, 1] ** 2, xy - shift.prod(axis=1)
        variance = abs(xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
        error, positions = errors[:, _SPREAD][:, :2].mean(axis=1), peaks + shift
        least = positions % 1 * (1 - positions % 1)
        fits_pixels = (np.column_stack([xx, yy]) > least - RESOLVED).all(axis=1)
        is_no_point = variance - 2 * error > np.where(fits_pixels, RESOLVED, WIDEST)
        # On a bright background, pixels hold a point well by dipping below it.
        likely = (ratios[:, _BACKGROUND] * self.taper.sum() < 2) & (abs(shift) < 0.7).all(axis=1)
        likely &= np.maximum(variance, error) < WIDEST
        values = np.reshape([fit[0] for fit in fits], (len(fits), len(peaks), len(self._basis)))
        return Verdict(
            *(likely & (variance + error < WIDEST), likely, is_no_point),
            *(positions, values[..., _FLUX], values[..., _BACKGROUND]),
        )

    def _fit(self, k: int, peaks: Vector, residual: Image) -> tuple[Vector, Vector]:
        """Return the coefficients (peaks, terms), and their variances (terms,) for unit noise."""
        reach, centres = self.reach, np.rint(peaks).astype(np.intp)
        blurred, inverse = self._state.data.cached(("point test", k), lambda: self._response(k))
        near = cut_out(self._state.iterates.model[k], centres, reach) * self.taper
        seen = cut_out(residual, centres, reach + REACH)
        seen += blurred(near)
        for axis in (0, 1):
            seen = _shifted(seen, peaks[:, axis] - centres[:, axis]).swapaxes(1, 2)
        products = np.einsum("ixy,nxy->ni", self._basis, seen)
        return np.einsum("ij,nj->ni", inverse, products), abs(np.diag(inverse))

    def _response(self, k: int) -> tuple[Callable[[Vector], Vector], Vector]:
        """Return the convolution of squares, and the inverse of the terms' overlap through it."""
        reach = self.reach
        psf = self._state.data.local_psf(k, 2 * reach + REACH)
        side, padded = len(psf), [good_size(len(psf), True)] * 2
        transfer = fft.rfft2(psf, padded)

        def blurred(squares: Vector) -> Vector:
            """Return the part of the convolution in which the PSF covers the whole square."""
            whole = fft.irfft2(transfer * fft.rfft2(squares, padded), padded)
            return np.asarray(whole[:, 2 * reach : side, 2 * reach : side])

        responses = blurred(self._basis)[:, REACH:-REACH, REACH:-REACH]
        overlap = np.einsum("ixy,jxy->ij", self._basis, responses)
        return blurred, np.linalg.inv(overlap + np.diag(1e-6 * abs(np.diag(overlap)) + 1e-9))


def _shifted(squares: Vector, offsets: Vector) -> Vector:
    """Resample axis 1 of each square that far along, and drop `REACH` pixels from both ends."""
    below = np.floor(offsets).astype(np.intp)
    first = below[:, None] + 1 + np.arange(squares.shape[1] - 2 * REACH)
    rows = squares[np.arange(len(squares))[:, None, None], first[..., None] + np.arange(2 * REACH)]
    return np.asarray(np.einsum("nxty,nt->nxy", rows, kernel(offsets - below)))
