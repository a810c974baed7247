"""How far the errors of the data exceed thermal noise, judged by residual visibilities.

A model can absorb errors, and then leaves a residual image like noise. But it has only one value
for each uv cell, and only as far as it covers the field, while every baseline that crosses the
cell has an error of its own. So the share that it can have absorbed is known, and is allowed for.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.data.pieces import Labels, baselines_of
from casa_hyperairi.engine.data.sample import Sample, sum_by
from casa_hyperairi.engine.data.visibilities import Batch
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.terms.interferometer import Interferometer
from casa_hyperairi.engine.terms.plane import Plane

_COUNT = 20_000
"""Visibilities from a plane. They measure an excess to about 1%."""
_CHANCE = 3.0
"""Standard errors by which errors must last along tracks to be taken to do so."""
_COARSEST = 0.5
"""Of the thermal variance. If the sample could miss so much, as when each track has very many
visibilities, all of them are judged."""
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_OF_NOISE = 0.5
"""The prior lets a model absorb about this share of the thermal noise that it could."""
_MOST_ABSORBED = 0.9
"""Keeps the allowance finite. A model that could absorb more is always put to the test."""


def scatter_of(plane: Plane, sky: Sky) -> float:
    """Return the rms of a plane's residual visibilities over their thermal noise, or else 1."""
    if (term := plane.term) is None:
        return 1.0
    errors, variances = _errors(term, term.sample(sky.pixels, _COUNT, sky.points))
    return float(np.sqrt(np.sum(abs(errors) ** 2) / variances.sum()))


def excess_of(plane: Plane, sky: Sky, nthreads: int = 1) -> float:
    """Return the same for its image, allowing for errors that last along tracks, and for what the
    model may have absorbed."""
    if (term := plane.term) is None:
        return 1.0
    sample = term.sample(sky.pixels, _COUNT, sky.points)
    drawn = min(1.0, len(sample.data) / sum(view.count for view in term.pointings))
    (errors, variances), segments = _errors(term, sample), sample.segments(term.uv_cell)
    own, thermal = sum_by(segments, abs(errors) ** 2), float(variances.sum())
    white = float(own.sum()) / thermal
    crossed = float(np.sum(abs(sum_by(segments, errors)) ** 2 - own)) / drawn / thermal
    # The standard deviation of that, for thermal noise.
    pairs = max(0, np.sum(sum_by(segments, variances) ** 2) - np.sum(variances**2))
    chance = np.sqrt(pairs) / drawn / thermal
    if drawn < 1 and _CHANCE * chance > _COARSEST:
        crossed = _among_baselines(plane, sky, nthreads) - white
        chance = np.sqrt(plane.operator.norm / sky.pixels.size)
    left = white + max(0.0, crossed - _CHANCE * chance * white)
    absorbed = _lit_share(plane, sky.pixels) * _cells_per_segment(sample, segments, term.uv_cell)
    absorbed = min(absorbed, _MOST_ABSORBED)
    variance = 1 + (left - 1 + _OF_NOISE * absorbed) / (1 - absorbed)
    return float(np.sqrt(max(variance, white)))


def _errors(term: Interferometer, sample: Sample) -> tuple[NDArray[Any], Vector]:
    """Return what each visibility adds to the residual image, and the thermal variance of that."""
    variances = 2 * sample.share**2 / sample.weight * term.rounding
    return sample.share * (sample.data - sample.model), variances


def _among_baselines(plane: Plane, sky: Sky, nthreads: int) -> float:
    """Return the variance of the residual image with half of the baselines turned in sign, over the
    thermal one. Errors that the model has balanced against each other then show. It takes all data.
    """
    term = plane.term
    assert term is not None
    predict = term.predictor(sky)

    def turned(p: int, batch: Batch) -> NDArray[Any]:
        return np.asarray((batch.data - predict(p, batch)) * batch.weight * batch.of_rows(_signs))

    image = plane.operator.whitened(term.image(turned, nthreads))
    return float(np.mean(np.square(image, dtype=float))) / term.rms**2


def _signs(labels: Labels) -> Image:
    """Return 1 or -1 for each row, by a hash of its baseline."""
    mixed = baselines_of(labels).astype(np.uint64) * _GOLDEN
    return (((mixed ^ mixed >> 31) * _GOLDEN >> 63) * 2.0 - 1).astype(np.float32)


def _lit_share(plane: Plane, pixels: Image) -> float:
    """Return the share of the field in which the model is brighter than the noise."""
    step = max(1, int(plane.beam_pixels / 2))
    blocks = abs(pixels)
    for axis in (0, 1):
        blocks = np.add.reduceat(blocks, np.arange(0, pixels.shape[axis], step), axis)
    sigma = plane.beam_pixels / FWHM_PER_SIGMA / step
    lit = np.count_nonzero(blur(blocks, sigma) * (2 * np.pi * sigma**2) > plane.rms) * step**2
    observed = plane.operator.observed
    return lit / max(1, pixels.size if observed is None else np.count_nonzero(observed))


def _cells_per_segment(sample: Sample, segments: np.ndarray, size: Vector) -> float:
    """Return 1 over the number of baselines that share a uv cell, as imaging weighs them."""
    cells = np.unique(sample.cells(size), return_inverse=True)[1]
    cells = np.unique(cells * (sample.pointing.max() + 1) + sample.pointing, return_inverse=True)[1]
    shares = sum_by(segments, sample.share)[segments] / sum_by(cells, sample.share)[cells]
    return float(np.average(shares, weights=sample.share**2 / sample.weight))
