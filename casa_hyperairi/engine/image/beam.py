"""The Gaussian that tclean would fit to the main lobe of a PSF.

tclean's choice of pixels lets in sidelobes that are above the cutoff. The misfit then has several
minima, and which one is found depends on the start and on every step. So both are tclean's too.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.image.grid import Grid

_REACH = 20
"""Pixels from the peak within which the lobe is sought."""
_MARGIN = 5
"""Pixels round the lobe that are resampled with it."""
_POINTS = 3001
"""The lobe and its margin are resampled to about this many points."""
_FEWEST_POINTS = 7
"""The peak and three pairs about it, for the three unknowns."""
_HIGHEST_CUTOFF = 0.9
"""A lobe of too few points is taken down to this at least."""

_STARTS = tuple((2.5, 0.5, 1 + attempt * math.pi / 10) for attempt in range(10))
"""tclean's first guesses, each a width in x pixels, an axial ratio and an angle in radians."""
_FIRST_DAMPING, _EASING = 1e-3, 0.3
"""casacore's Levenberg-Marquardt damping, and the factor by which a good step lowers it."""
_MOST_STEPS, _MOST_REFUSALS = 1000, 33
"""casacore ends a fit after this many steps, or this many bad ones in a row."""
_MOST_CUTOFFS, _LOWERING = 4, 1.5
"""After a fit that runs out of steps, tclean divides the cutoff by this and fits again."""
_SINGULAR = 1e-12
"""casacore gives up where a pivot, squared and over its diagonal element, is no more than this."""
_SETTLED = 1e-8
"""The relative step at which a fit has converged."""


@dataclass(frozen=True)
class Beam:
    """An elliptical Gaussian."""

    major: float
    """Full width at half maximum, in radians."""
    minor: float
    angle: float
    """Radians from north through east to the major axis, between -pi/2 and pi/2."""

    @property
    def area(self) -> float:
        """In steradians, for a peak of 1."""
        return math.pi / math.log(16) * self.major * self.minor


@dataclass(frozen=True)
class _Fit:
    shape: Vector
    """One axis in radians, the other over that one, and the angle of the first."""
    misfit: float
    ending: Literal["converged", "singular", "unfinished"]


def fit_beam(psf: Image, grid: Grid, cutoff: float = 0.35) -> Beam:
    """Fit the part of the main lobe that is above `cutoff` times the peak."""
    for attempt in range(_MOST_CUTOFFS):
        x, y, values = _points_to_fit(psf, grid.reference_pixel, cutoff / _LOWERING**attempt)
        fit = _fit_from_any_start(x * grid.cell[0], y * grid.cell[1], values, grid.cell[0])
        if fit.ending != "unfinished":
            break
    width, ratio, angle = fit.shape
    # The PSF of one baseline is a ridge with no end.
    widest = 2 * max(grid.shape[0] * grid.cell[0], grid.shape[1] * grid.cell[1])
    minor, major = sorted(min(float(abs(axis)), widest) for axis in (width, width * ratio))
    angle += math.pi / 2 * (abs(ratio) > 1)
    return Beam(major, minor, float(angle + math.pi / 2) % math.pi - math.pi / 2)


def _points_to_fit(
    psf: Image, peak: tuple[int, int], cutoff: float
) -> tuple[Vector, Vector, Vector]:
    """Return offsets from the peak in pixels, and the resampled PSF there."""
    lobe = psf / psf[peak]
    x, y = _lobe(lobe, peak, _REACH, cutoff)
    # tclean's window has the same pixel numbers on both axes. In an oblong image that makes it
    # large, and the resampling coarse, which moves the fit by a few percent.
    x, y = x + peak[0], y + peak[1]
    low, high = max(0, min(x.min(), y.min()) - _MARGIN), max(x.max(), y.max()) + _MARGIN
    window = lobe[low : high + 1, low : high + 1].astype(np.float64)
    factor = max(1, math.isqrt(_POINTS // window.size))
    points = _resampled_lobe(window, (peak[0] - low, peak[1] - low), factor, cutoff)
    if len(points[0]) >= _FEWEST_POINTS:
        return points
    x0, y0 = (max(0, centre - _MARGIN) for centre in peak)
    window = lobe[x0 : peak[0] + _MARGIN + 1, y0 : peak[1] + _MARGIN + 1].astype(np.float64)
    cutoff = min(cutoff, _HIGHEST_CUTOFF)
    return _resampled_lobe(window, (peak[0] - x0, peak[1] - y0), _MARGIN, cutoff)


def _resampled_lobe(
    window: Vector, peak: tuple[int, int], factor: int, cutoff: float
) -> tuple[Vector, Vector, Vector]:
    """Return the lobe's offsets in pixels and its values, on a grid `factor` times finer."""
    fine = _refine(_refine(window, factor).T, factor).T if factor > 1 else window
    centre = (peak[0] * factor, peak[1] * factor)
    x, y = _lobe(fine, centre, (factor * min(window.shape) - 1) // 2, cutoff)
    return x / factor, y / factor, fine[centre[0] + x, centre[1] + y]


def _lobe(
    image: Image | Vector, peak: tuple[int, int], reach: int, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return offsets from the peak: in each row, the first run above `cutoff` to either side."""
    x0, y0 = max(0, peak[0] - reach), max(0, peak[1] - reach)
    above = image[x0 : peak[0] + reach + 1, y0 : peak[1] + reach + 1] > cutoff
    middle = peak[0] - x0
    chosen = np.zeros_like(above)
    chosen[middle:] = _first_run(above[middle:])
    chosen[middle::-1] = _first_run(above[middle::-1])
    x, y = np.nonzero(chosen)
    return x - middle, y - (peak[1] - y0)


def _first_run(above: Mask) -> Mask:
    ended = np.logical_or.accumulate(np.logical_or.accumulate(above) & ~above)
    return np.asarray(above & ~ended)


def _refine(image: Vector, factor: int) -> Vector:
    """Resample the first axis by cubic convolution."""
    padded = np.pad(image, ((1, 2), (0, 0)), mode="edge")
    index, steps = np.divmod(np.arange((len(image) - 1) * factor + 1), factor)
    t = (steps / factor)[:, None]
    a, b, c, d = (padded[index + k] for k in range(4))
    cubic = 3 * (b - c) + d - a
    return np.asarray(b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * cubic)))


def _fit_from_any_start(x: Vector, y: Vector, values: Vector, pixel: float) -> _Fit:
    """Return the first fit that does not turn singular, as tclean does, or else the closest."""
    fits = []
    for width, ratio, angle in _STARTS:
        fits.append(_fit_gaussian(x, y, values, np.array([width * pixel, ratio, angle])))
        if fits[-1].ending != "singular":
            return fits[-1]
    # A round lobe has no angle, and a ridge no length. tclean is then left without a beam.
    return min(fits, key=lambda fit: fit.misfit)


def _fit_gaussian(x: Vector, y: Vector, values: Vector, start: Vector) -> _Fit:
    """Take casacore's Levenberg-Marquardt steps."""
    shape, damping, refusals = start, _FIRST_DAMPING, 0
    misfit, gradient, normal = _normal_equations(x, y, values, shape)
    for _ in range(_MOST_STEPS):
        if (step := _solve(normal + damping * np.diag(normal.diagonal()), gradient)) is None:
            return _Fit(shape, misfit, "singular")
        if np.linalg.norm(step) <= _SETTLED * np.linalg.norm(shape) or refusals == _MOST_REFUSALS:
            return _Fit(shape, misfit, "converged")
        new_misfit, new_gradient, new_normal = _normal_equations(x, y, values, shape + step)
        expected_gain = step @ (damping * new_normal.diagonal() * step + new_gradient)
        if new_misfit < misfit and expected_gain > 0:
            shape, damping, refusals = shape + step, damping * _EASING, 0
            misfit, gradient, normal = new_misfit, new_gradient, new_normal
        else:
            refusals += 1
            damping *= 2**refusals
    return _Fit(shape, misfit, "unfinished")


def _normal_equations(
    x: Vector, y: Vector, values: Vector, shape: Vector
) -> tuple[float, Vector, Vector]:
    """Return a Gaussian's squared misfit, and the vector and matrix of its Gauss-Newton step."""
    width, ratio, angle = shape
    cos, sin, scale = math.cos(angle), math.sin(angle), math.sqrt(math.log(16)) / width
    across, along = scale / ratio * (cos * x + sin * y), scale * (cos * y - sin * x)
    exponent = across**2 + along**2
    gaussian = np.exp(-exponent)
    slopes = [exponent / width, across**2 / ratio, across * along * (ratio - 1 / ratio)]
    jacobian, residual = 2 * gaussian * np.array(slopes), values - gaussian
    return float(residual @ residual), jacobian @ residual, jacobian @ jacobian.T


def _solve(normal: Vector, gradient: Vector) -> Vector | None:
    """Return the step, or None if the equations are singular."""
    normal = normal + np.diag(normal.diagonal() == 0)
    try:
        pivots = np.linalg.cholesky(normal).diagonal() ** 2
    except np.linalg.LinAlgError:
        return None
    regular = (pivots**2 > _SINGULAR * normal.diagonal()).all()
    return np.asarray(np.linalg.solve(normal, gradient)) if regular else None
