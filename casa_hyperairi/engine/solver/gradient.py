"""The gradient step of one plane, by the cheapest convolution that serves."""

import math
from functools import partial

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.step import StepSizes, descent
from casa_hyperairi.engine.terms.atlas import Box
from casa_hyperairi.engine.terms.convolution import RoughConvolution

_ROUNDING = 32
"""Pixels. Parts are multiples of this, so that their convolution is seldom prepared anew."""


def descend(state: SolverState, k: int, model: Image, residual: Image, sizes: StepSizes) -> None:
    """Move `model`, of my plane `k`, in the direction that fits its `residual`.

    The residual alone sets where the iteration comes to rest. The convolutions inside a Chebyshev
    step only set how fast it gets there, so they may be confined or rough.
    """
    band, data = state.band, state.data
    norm, threads = 4 / 3 / float(sizes.step[band.mine][k]), band.threads_per_plane
    atlas, exact = state.regions and state.regions.planes[k], band.planes[k].operator.convolution
    box = _rounded(atlas.bounds, band.shape) if atlas else np.s_[:, :]
    shape, rough = model[box].shape, band.planes[k].operator.rough
    # A part is padded to four times its area, and convolved for each degree. Rough takes one pass.
    small = math.prod(shape) * (4 * sizes.degree if rough else 2) < model.size
    key = "gain", k, norm, sizes.degree
    if sizes.degree == 1:
        data.forget((*key[:-1], state.recipe.degrees[0]))
    if atlas and atlas.empty:
        model += residual * (4 / 3 / norm)
    elif sizes.degree > 1 and exact and small:
        with data.stopwatch("fft"):
            convolve = partial(exact.within(shape), nthreads=threads)
            model[box] += descent(residual[box], convolve, norm, sizes.degree)
    elif sizes.degree > 1 and rough:
        gain = data.cached(key, lambda: _gain(rough, norm, sizes.degree))
        with data.stopwatch("fft"):
            model += rough(residual, threads, gain)
    else:
        model += descent(residual, partial(data.convolve, k), norm, sizes.degree)


def _gain(rough: RoughConvolution, norm: float, degree: int) -> Image:
    """Return the whole Chebyshev step as one filter. A wave near a strong one counts as strong."""
    transfer = ndimage.maximum_filter(rough.transfer, 3, mode="wrap").clip(0, norm)
    return np.asarray(descent(np.ones_like(transfer), transfer.__mul__, norm, degree))


def _rounded(box: Box, shape: tuple[int, int]) -> Box:
    spans = []
    for span, side in zip(box, shape, strict=True):
        length = min(side, span.stop - span.start + (span.start - span.stop) % _ROUNDING)
        start = min(span.start, side - length)
        spans.append(slice(start, start + length))
    return spans[0], spans[1]
