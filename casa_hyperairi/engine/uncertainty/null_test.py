"""Whether the data rule out a plainer sky.

The sky is taken from the visibilities. If it is true, their image is noise on every scale. The
highest peak near the source is set against new draws of the noise, with Bonferroni's bound for the
places, scales and planes that were searched. So a true sky is rejected at less than the rate p.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from casa_hyperairi.arrays import Cube, Image, Mask
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur
from casa_hyperairi.engine.image.components import Points, inside
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.image.sums import dot
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.uncertainty.draws import Reobserver

_SCALES = (0.0, 1.0, 3.0)
"""Beams, by which the image is smoothed further."""
_DRAWS = 8
"""Of the noise. Each has hundreds of beams, so its rms is known to a few percent."""
_LIT, _MARGIN = 3.0, 2.0
"""The sigma from which either sky has emission, and the beams beyond it that are searched."""
_SLACK = 0.25
"""Pixels, by which a sky on pixels may be off in place and in size."""


@dataclass(frozen=True)
class NullVerdict:
    p: float
    sigma: float
    """The highest peak."""
    residual: Image
    """The mean over planes of the data less the plainer sky, in Jy/beam."""


def judge(band: Band, solution: Solution, null: SkyCube, seed: int) -> NullVerdict:
    """`band` and `solution` are the run's, and `null` has its planes. Collective."""
    observer, beam = Reobserver(band, solution), float(np.median(band.beam_pixels))
    weights = (band.rms * observer.excess) ** -2.0
    shares, planes = (weights / weights.sum())[band.mine], range(len(band.planes))
    models = solution.whole(), null.components.deposited(null.pixels)

    def mean(find: Callable[[int], Image]) -> Image:
        return band.total(lambda k: shares[k] * find(k))

    sigma = beam / FWHM_PER_SIGMA
    lit = blur(mean(lambda k: abs(models[0][k]) + abs(models[1][k])), sigma) * 2 * np.pi * sigma**2
    lit = lit > _LIT * weights.sum() ** -0.5
    near = ndimage.distance_transform_edt(~lit) <= _MARGIN * beam if lit.any() else ~lit
    left = band.map(lambda k: _left(band, solution, null, k), planes)
    noise = [
        np.array([observer.noise(band.planes[k], k, (seed, draw)) for draw in range(_DRAWS)])
        for k in planes
    ]
    residual = mean(left.__getitem__)
    mean_noise = np.array([mean(lambda k, n=n: noise[k][n]) for n in range(_DRAWS)])  # type: ignore[misc]
    own = band.gather(_highest(left[k], noise[k], near, beam) for k in planes)
    peak = max(_highest(residual, mean_noise, near, beam), float(own.max()))
    trials = np.count_nonzero(near) * len(_SCALES) * (band.size + (band.size > 1))
    return NullVerdict(float(min(1, 2 * trials * special.ndtr(-peak))), peak, residual)


def _left(band: Band, solution: Solution, null: SkyCube, k: int) -> Image:
    """Return the residual of my plane `k`, less what errors of a fraction of a pixel explain."""
    plane, sky, known = band.planes[k], null.plane(k), solution.components.plane(k)
    beyond = ~inside(known.positions, band.shape)
    points = Points(
        np.vstack([sky.points.positions, known.positions[beyond]]),
        np.r_[sky.points.flux, known.flux[beyond]],
    )
    left = plane.operator.exact_residual(sky.pixels, 1, points)
    if not sky.pixels.any():
        return left
    slopes, size = np.gradient(sky.pixels), abs(sky.pixels)
    offsets = [axis - np.average(axis, weights=size) for axis in np.indices(band.shape)]
    radius = np.sqrt(np.average(offsets[0] ** 2 + offsets[1] ** 2, weights=size)) + 1
    growth = (offsets[0] * slopes[0] + offsets[1] * slopes[1] + 2 * sky.pixels) / radius
    changes = [(_SLACK * change).astype(np.float32) for change in (*slopes, growth)]
    seen = [plane.operator.apply(change) for change in changes]
    overlap = np.array([[dot(change, image) for image in seen] for change in changes])
    pulls = [dot(change, left) for change in changes]
    amounts = np.linalg.solve(overlap + plane.rms**2 * np.eye(len(seen)), pulls).clip(-1, 1)
    return np.asarray(left - np.tensordot(amounts, seen, 1), np.float32)


def _highest(image: Image, noise: Cube, near: Mask, beam: float) -> float:
    """Return the highest peak on any scale, over the rms that draws of the noise have there."""
    peaks, observed = [0.0], noise[0] != 0
    for sigma in np.multiply(_SCALES, beam / FWHM_PER_SIGMA):
        rms = np.sqrt(np.mean(np.square(blur(noise, sigma)[:, observed], dtype=float)))
        peaks.append(float(abs(blur(image, sigma)[near]).max() / rms))
    return max(peaks)
