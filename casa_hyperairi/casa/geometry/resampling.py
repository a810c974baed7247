"""Which channels of a spectral window go into which output channel, and how."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.frames import Doppler
from casa_hyperairi.casa.geometry.spectral_axis import SpectralAxis
from casa_hyperairi.casa.ms.selection import SpectralWindow

_ROUNDING = 1e-13
"""Frequencies this close, relative to their size, are the same."""


@dataclass(frozen=True, eq=False, slots=True)
class Nearest:
    """Takes the window's channels whose centres, after the Doppler shift, lie in the plane."""

    span: slice
    """The window's channels that may be needed."""
    frequencies: Vector
    """Of the channels that it gives, in the frame of the data."""
    low: float
    high: float

    def __call__(
        self, values: NDArray[Any], weight: NDArray[np.float32], doppler: Vector
    ) -> tuple[NDArray[Any], NDArray[np.float32]]:
        """Resample arrays of (rows, channels in `span`), given each row's Doppler factor."""
        if doppler.size and not self.holds(np.array([doppler.min(), doppler.max()])).all():
            weight = weight * self.holds(doppler)
        return values, weight

    def holds(self, doppler: Vector) -> NDArray[np.bool_]:
        shifted = np.outer(doppler, self.frequencies)
        return (self.low <= shifted) & (shifted < self.high)


@dataclass(frozen=True, eq=False, slots=True)
class Linear:
    """Interpolates on to frequencies spread evenly over the plane, as tclean does for a cube."""

    span: slice
    frequencies: Vector
    """Of the channels that it gives, in the frame of the image."""
    window: SpectralWindow

    def __call__(
        self, values: NDArray[Any], weight: NDArray[np.float32], doppler: Vector
    ) -> tuple[NDArray[Any], NDArray[np.float32]]:
        """Resample arrays of (rows, channels in `span`), given each row's Doppler factor."""
        observed, numbers = self.window.frequencies[self.span], self.window.channels[self.span]
        steady = not doppler.size or np.ptp(doppler) == 0
        wanted = self.frequencies / (doppler[:1] if steady else doppler)[:, None]
        below = np.searchsorted(observed, wanted * (1 + _ROUNDING), "right") - 1
        above = np.searchsorted(observed, wanted * (1 - _ROUNDING))
        usable = (below >= 0) & (above < len(observed))
        below, above = below.clip(0), above.clip(max=len(observed) - 1)
        # Channels that were not selected are not to be bridged.
        usable &= np.abs(numbers[above] - numbers[below]) <= 1
        step = observed[above] - observed[below]
        share = ((wanted - observed[below]) / np.where(step > 0, step, np.inf)).astype(np.float32)
        first, second = (np.take_along_axis(weight, index, 1) for index in (below, above))
        weight = (first + share * (second - first)) * (usable & (first > 0) & (second > 0))
        first, second = (np.take_along_axis(values, index, 1) for index in (below, above))
        return first + share * (second - first), weight


Tap = Nearest | Linear


def taps(window: SpectralWindow, doppler: Doppler, axis: SpectralAxis) -> dict[int, Tap]:
    """Return how to take each output channel that the window reaches."""
    if axis.interpolated and len(window.channels) > 1:
        return _linear_taps(window, doppler, axis)
    return dict(nearest_taps(window, doppler, axis))


def nearest_taps(
    window: SpectralWindow, doppler: Doppler, axis: SpectralAxis
) -> dict[int, Nearest]:
    firsts = np.searchsorted(window.frequencies * doppler.factors.max(), axis.lows)
    lasts = np.searchsorted(window.frequencies * doppler.factors.min(), axis.highs)
    spans = {int(k): slice(int(firsts[k]), int(lasts[k])) for k in np.flatnonzero(firsts < lasts)}
    return {
        k: Nearest(span, window.frequencies[span], axis.lows[k], axis.highs[k])
        for k, span in spans.items()
    }


def _linear_taps(window: SpectralWindow, doppler: Doppler, axis: SpectralAxis) -> dict[int, Tap]:
    observed, (least, most) = window.frequencies, (doppler.factors.min(), doppler.factors.max())
    spacing = np.median(np.diff(observed) / np.abs(np.diff(window.channels)))
    spacing *= np.median(doppler.factors)
    slack = 1 + 4 * _ROUNDING * observed[-1] / spacing
    count = max(1, math.floor(abs(axis.frequencies[1] - axis.frequencies[0]) / spacing * slack))
    offsets = (np.arange(count) + 0.5) / count - 0.5
    found: dict[int, Tap] = {}
    for index, (centre, width) in enumerate(zip(axis.frequencies, axis.widths, strict=True)):
        wanted = centre + abs(width) * offsets
        low, high = wanted[0] / most * (1 - _ROUNDING), wanted[-1] / least * (1 + _ROUNDING)
        if low <= observed[-1] and high >= observed[0]:
            first, last = np.searchsorted(observed, [low, high]).tolist()
            found[index] = Linear(
                slice(max(0, first - 1), min(last + 1, len(observed))), wanted, window
            )
    return found
