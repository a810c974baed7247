"""How far the scatter of visibilities is from what their weights claim.

CASA's weight is 1 / (variance of each of the real and imaginary parts). The scatter is measured
on differences in which the sky cancels: between hands, between times and between channels. What
is left of the sky can only add to a difference, so the quietest of them is the best measure.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask, Vector

_TRACKS = 3000
_TRACK_LENGTH = 5
"""3000 differences give the noise to 1%, and five times allow one of the fourth order."""
_OUTLIER = 15.0
"""Squares above this many times their median are left out: 3 in 100,000 of Gaussian noise."""
_SIGMAS = 5.5
"""How unlikely it is to be that a small sample passes for the quietest by chance."""
_CHANNEL_DISTRUST = 4.0
"""Channels may have been smoothed, so their differences count only when this much quieter."""


class Measure(NamedTuple):
    """A variance over that which the weights claim. The least of several is the one to take."""

    bound: float
    """What it may be at most, allowing for chance."""
    scale: float


@dataclass(frozen=True)
class Tracks:
    """A sample of rows, as short runs of successive times on one baseline."""

    rows: NDArray[np.intp]
    """Rising."""
    runs: NDArray[np.intp]
    """(tracks, length): indices into `rows`, from the shortest baseline to the longest."""
    linked: Mask
    """(tracks, length - 1): whether two neighbours are one baseline at two times."""

    @classmethod
    def choose(cls, baseline: NDArray[Any], time: Vector, length: Vector) -> "Tracks":
        """Sample evenly from rows with these baseline numbers, times and baseline lengths."""
        order = np.lexsort((time, baseline))
        size = min(_TRACK_LENGTH, len(order))
        count = len(order) // size
        starts = size * np.linspace(0, count - 1, min(count, _TRACKS)).astype(np.intp)
        runs = order[starts[:, None] + np.arange(size)]
        runs = runs[np.argsort(length[runs[:, 0]], kind="stable")]
        rows = np.unique(runs)
        linked = (np.diff(baseline[runs]) == 0) & (np.diff(time[runs]) > 0)
        return cls(rows, np.searchsorted(rows, runs), linked)


class NoiseProbe:
    """Measures one spectral window's noise within one plane.

    Rows are averaged over the plane's channels first, as imaging does, so that noise which is
    shared by neighbouring channels is counted in full.
    """

    def __init__(self, tracks: Tracks) -> None:
        self._tracks = tracks
        # Of the hands' mean, of half their difference, and of a difference between channels.
        self._values = np.zeros((3, len(tracks.rows)), np.complex64)
        self._weights = np.zeros((2, len(tracks.rows)), np.float32)

    def record(self, where: slice, values: NDArray[Any], weights: NDArray[Any]) -> None:
        """Take in what `probed` gives for `tracks.rows[where]`."""
        self._values[:, where], self._weights[:, where] = values, weights

    def scale(self, among: Mask | bool = True) -> float | None:
        """Return the variance over that which the weights claim, or None if nothing tells.

        `among` chooses from `tracks.rows`.
        """
        mean, split, across = self._values.astype(np.complex128)
        variance, across_variance = _variances(self._weights * among)
        # Hands that are copies of each other give no measure, and the mean has to do.
        if measures := list(self._measures(split, variance)):
            return min(measures).scale
        measures = list(self._measures(mean, variance))
        if channels := _distrusted(measure_scatter(across, across_variance)):
            measures.append(channels)
        return min(measures).scale if measures else None

    def _measures(self, values: NDArray[Any], variance: Vector) -> Iterator[Measure]:
        runs, linked = self._tracks.runs, self._tracks.linked
        if measure := measure_scatter(values, variance):
            yield measure
        for size in (2, 3, 5):
            if size > runs.shape[1]:
                break
            picked = runs[:, :size]
            difference, spread = _difference(values[picked], variance[picked])
            usable = linked[:, : size - 1].all(axis=1) & np.isfinite(spread)
            difference, spread = difference[usable], spread[usable]
            # The sky changes most slowly on the shortest baselines.
            for count in (len(difference), len(difference) // 4):
                if measure := measure_scatter(difference[:count], spread[:count]):
                    yield measure


def probed(
    mean: NDArray[Any], split: NDArray[Any], weight: NDArray[Any]
) -> tuple[NDArray[np.complex64], NDArray[np.float32]]:
    """Return what a `NoiseProbe` keeps of arrays of (rows, channels).

    `split` is half the difference of the hands, and NaN where there was only one.
    """
    values, weights = np.zeros((3, len(mean)), np.complex64), np.zeros((2, len(mean)), np.float32)
    weights[0] = total = weight.sum(axis=1)
    share = np.divide(weight, total[:, None], np.zeros_like(weight), where=weight > 0)
    values[:2] = (share * mean).sum(axis=1), np.where(weight > 0, share * split, 0).sum(axis=1)
    if weight.shape[1] > 1:
        values[2], variance = _across_channels(mean, weight)
        weights[1] = 1 / variance
    return values, weights


def measure_channels(data: NDArray[Any], weight: NDArray[Any]) -> Measure | None:
    """Measure the differences between the middle channels of arrays of (rows, channels)."""
    if weight.shape[1] < 2:
        return None
    return _distrusted(measure_scatter(*_across_channels(data, weight)))


def _across_channels(data: NDArray[Any], weight: NDArray[Any]) -> tuple[NDArray[Any], Vector]:
    nchan = weight.shape[1]
    step = 2 if nchan > 4 else 1
    picked = slice(max(0, nchan // 2 - step), nchan // 2 + step + 1, step)
    return _difference(data[:, picked], _variances(weight[:, picked]))


def _distrusted(measure: Measure | None) -> Measure | None:
    return measure._replace(bound=_CHANNEL_DISTRUST * measure.bound) if measure else None


def _variances(weight: NDArray[Any]) -> Vector:
    variance = np.full(weight.shape, np.inf)
    np.divide(1.0, weight, variance, where=weight > 0, dtype=float)
    return variance


def _difference(values: NDArray[Any], variance: Vector) -> tuple[NDArray[Any], Vector]:
    """Return the highest-order difference along the last axis, and its claimed variance."""
    order = values.shape[1] - 1
    taps = np.array([(-1) ** k * math.comb(order, k) for k in range(order + 1)])
    return (values * taps).sum(axis=1), (variance * taps**2).sum(axis=1)


def measure_scatter(values: NDArray[Any], variance: Vector) -> Measure | None:
    """Measure values that should be noise alone, with this variance in each part."""
    usable = np.isfinite(variance) & np.isfinite(values)
    squares = np.abs(values[usable]) ** 2 / (2 * variance[usable])
    if not squares.size or (median := np.median(squares)) == 0:
        return None
    scale = float(squares[squares < _OUTLIER * median].mean())
    # Wilson and Hilferty's quantile of a chi-square.
    return Measure(scale / max(0.05, 1 - _SIGMAS / (3 * math.sqrt(squares.size))) ** 3, scale)
