"""The search for bright sources outside the field, in wider and wider images of the residual."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from casa_hyperairi.engine.data.sample import Sample
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED, Operator

_DETECTION = 8
"""Peak over the rms of a search image."""
_FEWEST_VISIBILITIES = 50
"""The sidelobes of fewer would pass for sources."""
_WIDEST = 1.2
"""Side of the widest search image, in direction cosines."""
_MOST_W_PLANES = 30
"""Bounds the cost of a search image."""
_IMITATED = 0.1
"""Of the model's amplitude. Its spectrum within a plane leaves so much on a few short baselines."""


@dataclass(frozen=True)
class Outlier:
    """A peak of the residual beyond the image's edge."""

    east: float
    north: float
    """Direction cosines from the image's centre."""
    flux: float
    """Apparent, in Jy/beam, with its sign."""
    significance: float
    cell: float
    """Of the search image that it was found in, which bounds the error of its place."""
    share: float
    """Of the weights, on the baselines that it was seen with."""


def find_outlier(
    sample: Sample, field: Grid, nthreads: int = 1, signed: bool = True
) -> Outlier | None:
    """Return the clearest source outside `field`, up to 128 times as far out as its edge.

    If `signed` it may be negative, as one is that has been oversubtracted.
    """
    grids = pairwise([field, *_search_grids(field)])
    peaks = (_outer_peak(sample, field, pair, nthreads, signed) for pair in grids)
    found = [peak for peak in peaks if peak and peak.significance > _DETECTION]
    return max(found, key=lambda peak: peak.significance, default=None)


def _search_grids(field: Grid) -> Iterator[Grid]:
    side = int(np.clip(max(field.shape) // 4, 128, 512)) * 2
    width = max(n * cell for n, cell in zip(field.shape, field.cell, strict=True))
    first = max(2 * width, side * min(field.cell))
    for extent in sorted({min(first * 4**zoom, _WIDEST) for zoom in range(4)}):
        if extent > width:
            yield Grid((side, side), (extent / side, extent / side))


def _outer_peak(
    sample: Sample, field: Grid, grids: tuple[Grid, Grid], nthreads: int, signed: bool
) -> Outlier | None:
    """`grids` are the last that was searched, and that to search now."""
    last, search = grids
    # Only baselines that the search image resolves, and whose w keeps the gridder quick.
    usable = sample.length < 0.8 * search.uv_limit[0]
    usable &= np.abs(sample.uvw[:, 2]) * search.radius**2 < _MOST_W_PLANES
    if usable.sum() < _FEWEST_VISIBILITIES:
        return None
    weight = sample.weight[usable] / sample.weight[usable].sum()
    residual = (weight * (sample.data - sample.model)[usable])[:, None]
    image = Operator(search, accuracy=1e-2).image(
        residual, sample.uvw[usable], np.array([LIGHT_SPEED]), nthreads
    )
    offsets = (np.arange(search.shape[0]) - search.reference_pixel[0]) * search.cell[0]
    within = (np.abs(offsets) <= n * c / 2 for n, c in zip(field.shape, field.cell, strict=True))
    inside = np.outer(*within)
    x, y = np.unravel_index(
        np.argmax(np.where(inside, 0, abs(image) if signed else image)), image.shape
    )
    peak = float(image[x, y])
    # What is left inside the field has sidelobes too, but they are fainter than itself.
    if abs(peak) <= 1.2 * np.abs(image[inside]).max():
        return None
    east, north = -float(offsets[x]), float(offsets[y])
    # A compact source there would have shown in the last search, with its longer baselines.
    searched = max(abs(east), abs(north)) < min(np.multiply(last.shape, last.cell)) / 2
    if searched and abs(peak) < _IMITATED * (weight @ abs(sample.model[usable])):
        return None
    share = float(sample.weight[usable].sum() / sample.weight.sum())
    return Outlier(east, north, peak, abs(peak) / float(image.std()), search.cell[0], share)
