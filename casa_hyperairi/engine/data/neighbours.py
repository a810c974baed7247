"""The noise of visibilities that come without antenna numbers or times.

A sky of limited size changes slowly across the uv plane, so some combinations of neighbouring
visibilities hold none of it. With weights W, and the covariance K that a sky filling the field
would give a group of neighbours, they are the eigenvectors of W^(1/2) K W^(1/2) that have small
eigenvalues. Being orthonormal, they keep the noise as it is. Along a track they are differences
of high order between successive times.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import spatial

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.data.noise import Measure, measure_channels, measure_scatter
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED

_GROUP, _MOST_GROUPS = 32, 200
"""Rows in a group, and groups: a few thousand combinations give the noise to 2%."""
SAME_LENGTH = 3e-4
"""A baseline's length in space does not change. Rows this alike are taken to be one baseline's."""
_LEAKS = (np.inf, *10.0 ** -np.arange(0.5, 9))
"""Shares of the sky's power that a combination may keep. Each is tried."""
_TIES = 1e-10 * np.arange(_GROUP) / _GROUP
"""Keeps rounding from choosing among the combinations that keep nothing."""
_FEWEST_CLEAN, _CLEAN = 8, 0.3
"""A measure is sure if so many combinations should keep less sky than this share of the noise."""


class NeighbourProbe:
    """Measures the noise in rows at `uvw` (rows, 3) in metres, for an image on `grid`."""

    def __init__(self, uvw: Vector, grid: Grid, frequency: float) -> None:
        # A visibility's mirror image is as good a neighbour.
        self._mirrored = np.where(uvw[:, 1] == 0, uvw[:, 0], uvw[:, 1]) < 0
        widths = np.array([*np.multiply(grid.shape, grid.cell), grid.depth]) / 4
        radians = np.where(self._mirrored[:, None], -uvw, uvw) * (2 * np.pi * widths)
        places = radians * frequency / LIGHT_SPEED
        lengths = np.log(np.linalg.norm(uvw, axis=1)) / SAME_LENGTH
        # Gain errors differ between baselines, and cancel only in the second kind of group.
        self._groupings = [_group(places), _group(np.column_stack([places, lengths]))]

    def scale(self, data: NDArray[Any], weight: NDArray[Any]) -> tuple[float | None, bool]:
        """Return the variance over that which the weights claim, and whether that is sure.

        Arrays are (rows, channels) of one plane. An unsure scale is an upper bound.
        """
        measures: list[Measure] = []
        leaks = []
        for rows, covariance in self._groupings:
            values, roots = self._whitened(rows, data[rows], weight[rows])
            combinations, leak = _combine(*_merge_copies(values, roots, covariance), covariance)
            measures += _measures(combinations, leak)
            leaks.append(leak * np.mean(abs(combinations) ** 2 / 2) if leak.size else leak)
        rows = np.unique(self._groupings[0][0])
        channels = measure_channels(data[rows], weight[rows])
        if channels and (not measures or channels < min(measures)):
            return channels.scale, True
        if not measures:
            return None, False
        scale = min(measures).scale
        clean = max(np.count_nonzero(sky < _CLEAN * scale) for sky in leaks)
        return scale, bool(clean >= _FEWEST_CLEAN or (channels and channels.scale > scale / 2))

    def _whitened(
        self, rows: NDArray[np.intp], data: NDArray[Any], weight: NDArray[Any]
    ) -> tuple[NDArray[Any], Vector]:
        """Return the rows' means over channels times the root of their weight, and that root."""
        roots = np.sqrt(weight.sum(axis=-1, dtype=float)) * (rows >= 0)
        sums = (weight * data.astype(complex)).sum(axis=-1)
        values = np.divide(sums, roots, np.zeros_like(sums), where=roots > 0)
        return np.where(self._mirrored[rows], values.conj(), values), roots


def _group(places: Vector) -> tuple[NDArray[np.intp], Vector]:
    """Return an even sample of groups of near rows, filled up with -1, and the K of each."""
    order = spatial.KDTree(places, leafsize=_GROUP // 4).indices
    groups = np.pad(order, (0, -len(order) % _GROUP), constant_values=-1).reshape(-1, _GROUP)
    groups = groups[np.linspace(0, len(groups) - 1, min(len(groups), _MOST_GROUPS)).astype(int)]
    offsets = places[groups][:, :, None] - places[groups][:, None]
    return groups, np.exp(-np.minimum((offsets**2).sum(axis=-1) / 2, 100))


def _merge_copies(
    values: NDArray[Any], roots: Vector, covariance: Vector
) -> tuple[NDArray[Any], Vector]:
    """Take rows that were given twice, or with their mirror images, as one of their joint weight.

    Their difference is free of noise as well as of sky.
    """
    same = (covariance == 1) & (values[:, :, None] == values[:, None])
    factor = np.sqrt(same.sum(axis=-1)) * (same.argmax(axis=-1) == np.arange(_GROUP))
    return values * factor, roots * factor


def _combine(
    values: NDArray[Any], roots: Vector, covariance: Vector
) -> tuple[NDArray[Any], Vector]:
    """Return every combination, and the share of a typical row's sky power that it keeps."""
    used = roots > 0
    if not used.any():
        return values[used], roots[used]
    roots = roots / np.sqrt(np.mean(roots[used] ** 2))
    matrices = roots[:, :, None] * covariance * roots[:, None]
    # An unused row becomes a combination by itself, marked by its eigenvalue of -1.
    matrices[:, range(_GROUP), range(_GROUP)] += np.where(used, _TIES, -1)
    leak, vectors = np.linalg.eigh(matrices)
    return np.einsum("gij,gi->gj", vectors, values)[leak > -0.5], leak[leak > -0.5]


def _measures(combinations: NDArray[Any], leak: Vector) -> Iterator[Measure]:
    for most in _LEAKS:
        chosen = combinations[leak < most]
        if measure := measure_scatter(chosen, np.ones(len(chosen))):
            yield measure
