"""What a sample of visibilities says about the flux of a model."""

from dataclasses import dataclass, field

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.data.sample import Sample
from casa_hyperairi.engine.image.blur import FULL_REACH, blur
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.inset import Inset

BRIGHT = 20
"""Times the image's rms: the least flux that is worth a warning."""
_POINTS = 2500
_BINS = 30
"""With `_POINTS`, about what one plot can show."""
_BLUR = 0.34
"""In fringes of the shortest baseline, the sigma of a Gaussian of which that sees a tenth."""
_BLOCKS = 5
"""To a sigma. Pixels are summed into such blocks, so that a wide blur costs no more."""
_LARGE = 10**6
"""Pixels from which empty sky is left out of that."""


@dataclass(frozen=True)
class Amplitudes:
    """Amplitudes in Jy against baselines in wavelengths, few enough to send and to plot."""

    baseline: list[float]
    data: list[float]
    model: list[float]
    binned_baseline: list[float]
    binned_data: list[float]
    """Averaged along the model's phase, so that noise adds no bias."""
    binned_model: list[float]
    dish_baseline: list[float] = field(default_factory=list)
    dish_data: list[float] = field(default_factory=list)
    """The same from a single dish."""


def amplitudes(sample: Sample) -> Amplitudes:
    order = np.argsort(sample.length, kind="stable")
    order = order[sample.length[order] > 0]
    baseline, weight = sample.length[order], sample.weight[order].astype(float)
    data, model = sample.data[order], sample.model[order]
    shown = slice(None, None, max(1, len(order) // _POINTS))
    logs = np.log(baseline)
    bins = np.digitize(logs, np.histogram_bin_edges(logs, _BINS)[1:-1])
    sums = np.bincount(bins, weight)
    aligned = (data * np.exp(-1j * np.angle(model))).real
    binned = (
        np.bincount(bins, weight * values)[sums > 0] / sums[sums > 0]
        for values in (baseline, aligned, np.abs(model))
    )
    curves = (baseline[shown], np.abs(data[shown]), np.abs(model[shown]), *binned)
    return Amplitudes(*(curve.tolist() for curve in curves))


def unmeasured_flux(sample: Sample, model: Image, grid: Grid) -> float:
    """Return the flux in Jy that no baseline shows, and that is too smooth for any to show.

    Both are needed: the points of a wide field never add in phase, yet each is well measured.
    """
    unseen = float(model.sum(dtype=np.float64) - np.abs(sample.model).max())
    return min(unseen, broad_flux(sample, model, grid)) if unseen > 0 else 0.0


def broad_flux(sample: Sample, model: Image, grid: Grid) -> float:
    """Return the flux that stays in its place when the model is blurred beyond the array's sight.

    A halo keeps most of its own, whatever its outline and its holes, and a point next to none.
    """
    if (shortest := float(sample.length.min())) == 0:
        return 0.0
    widths = [_BLUR / shortest / cell for cell in grid.cell]
    steps = [max(1, int(width / _BLOCKS)) for width in widths]
    if model.size >= _LARGE and model.any():
        model = Inset.around(model != 0, max(steps)).cut(model)
    blocks = model
    for axis, step in enumerate(steps):
        blocks = np.add.reduceat(blocks, np.arange(0, model.shape[axis], step), axis)
    blurred = blur(blocks, np.divide(widths, steps), reach=FULL_REACH)
    blurred /= steps[0] * steps[1]
    x, y = (np.arange(side) // step for side, step in zip(model.shape, steps, strict=True))
    return float(np.minimum(model, blurred[np.ix_(x, y)]).clip(0).sum(dtype=np.float64))
