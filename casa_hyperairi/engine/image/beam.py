"""The Gaussian that tclean would fit to the main lobe of a PSF."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.image.grid import Grid

_REACH = 20
"""Pixels from the peak within which the lobe is sought."""
_MARGIN = 5
_POINTS = 3001
"""The lobe and its margin are resampled to about this many points."""
_FEWEST_POINTS = 7
"""The peak and three pairs about it, for the three unknowns."""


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


def fit_beam(psf: Image, grid: Grid, cutoff: float = 0.35) -> Beam:
    """Fit the part of the main lobe that is above `cutoff` times the peak."""
    peak = grid.reference_pixel
    lobe = psf / psf[peak]
    x, y = _lobe(lobe, peak, _REACH, cutoff)
    # tclean's window has the same pixel numbers on both axes. In an oblong image that makes it
    # large, and the resampling coarse, which moves the fit by a few percent.
    x, y = x + peak[0], y + peak[1]
    low, high = max(0, min(x.min(), y.min()) - _MARGIN), max(x.max(), y.max()) + _MARGIN
    window = lobe[low : high + 1, low : high + 1].astype(np.float64)
    factor = max(1, math.isqrt(_POINTS // window.size))
    points = _resampled_lobe(window, (peak[0] - low, peak[1] - low), factor, cutoff)
    if len(points[0]) < _FEWEST_POINTS:
        x0, y0 = (max(0, centre - _MARGIN) for centre in peak)
        window = lobe[x0 : peak[0] + _MARGIN + 1, y0 : peak[1] + _MARGIN + 1].astype(np.float64)
        points = _resampled_lobe(window, (peak[0] - x0, peak[1] - y0), _MARGIN, min(cutoff, 0.9))
    return _beam_of(_fit_form(*points), grid)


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


def _fit_form(x: Vector, y: Vector, values: Vector) -> Vector:
    """Return (a, b, c) of the least-squares exp(-(a x^2 + 2 b x y + c y^2))."""
    terms = np.stack([x * x, 2 * x * y, y * y], axis=1)

    def gaussian(form: Vector) -> Vector:
        return np.asarray(np.exp(np.minimum(-(terms * form).sum(axis=1), 50)))

    # The peak's own row and column hold no sidelobe, so they give a safe start.
    edge = -math.log(min(values.min(), 0.9))
    widths = (max(np.abs(x[y == 0]).max(), 0.5), max(np.abs(y[x == 0]).max(), 0.5))
    start = np.array([edge / widths[0] ** 2, 0, edge / widths[1] ** 2])
    if len(values) < len(start):
        return start
    form, *_ = optimize.leastsq(
        lambda form: gaussian(form) - values,
        start,
        Dfun=lambda form: -terms * gaussian(form)[:, None],
        ftol=1e-14,
        # Without it, a ridge that pins only one width would bring a warning.
        full_output=True,
    )
    return np.asarray(form)


def _beam_of(form: Vector, grid: Grid) -> Beam:
    (a, b, c), (dx, dy) = form, grid.cell
    # East is -x.
    values, vectors = np.linalg.eigh([[a / dx**2, -b / dx / dy], [-b / dx / dy, c / dy**2]])
    # The PSF of one baseline is a ridge with no end.
    widest = max(grid.shape[0] * dx, grid.shape[1] * dy)
    major, minor = np.sqrt(4 * math.log(2) / np.maximum(values, math.log(2) / widest**2))
    angle = math.atan2(*vectors[:, 0])
    return Beam(float(major), float(minor), (angle + math.pi / 2) % math.pi - math.pi / 2)
