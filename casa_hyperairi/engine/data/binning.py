"""Splitting a band into planes by frequency, so that no plane is empty."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from casa_hyperairi.arrays import Vector

_COARSE_CHANNEL = 0.01
"""Channels that are this far apart, relative to their frequency, can each be a plane."""
_MOST_COARSE_CHANNELS = 64
"""Up to so many widely spaced channels are few enough for a plane each."""
_PLANE_WIDTH = 0.06
"""Across this fraction, a spectral index of 1 departs from a plane's mean by 3% at most."""
_FEWEST_PLANES, _MOST_PLANES = 3, 16
"""Three planes give a curvature. More than 16 add cost, and nothing to a smooth spectrum."""
_NARROW_BAND = 0.02
"""A band that is narrower than this fraction tells no spectral index, and makes one plane."""
_LABEL_ERROR = 0.002
"""The relative error of a plane's frequency that is accepted to make the axis linear."""


@dataclass(frozen=True)
class Bins:
    """Planes in order of rising frequency, in Hz."""

    frequencies: Vector
    widths: Vector
    borders: Vector
    """One more than planes. A channel belongs where its centre lies."""


def split_band(frequencies: Vector, widths: Vector, count: int | None = None) -> Bins:
    """Share out channels, in any order, to `count` planes, or fewer if there are no more channels.

    A band without gaps is cut into equal parts. Otherwise the planes go to its stretches in
    proportion to their widths.
    """
    channels = _distinct(frequencies, np.abs(widths))
    count = min(count or _sensible_count(channels), len(channels))
    stretches = _stretches(channels, count)
    shares = _shares(stretches, count)
    planes = [plane for pair in zip(stretches, shares, strict=True) for plane in _cut(*pair)]
    centres = np.array([np.average(p[:, _CENTRE], weights=_widths(p)) for p in planes])
    inner = [(low[-1, _LAST] + high[0, _FIRST]) / 2 for low, high in pairwise(planes)]
    borders = np.array([channels[:, _LOW].min(), *inner, channels[:, _HIGH].max()])
    step = (borders[-1] - borders[0]) / count
    even = borders[0] + step * (np.arange(count) + 0.5)
    if (np.abs(even - centres) <= np.minimum(_LABEL_ERROR * centres, step / 4)).all():
        return Bins(even, np.full(count, step), borders)
    return Bins(centres, np.array([_span(plane) for plane in planes]), borders)


# A channel is a row of: its centre, its edges, and the range of the centres it stands for.
_CENTRE, _LOW, _HIGH, _FIRST, _LAST = range(5)


def _distinct(frequencies: Vector, widths: Vector) -> Vector:
    """Return the channels in rising order, with those that nearly coincide taken as one."""
    order = np.argsort(frequencies, kind="stable")
    centres, widths = frequencies[order], np.maximum(widths[order], 1e-12 * frequencies[order])
    starts = [0]
    for index in range(1, len(centres)):
        if centres[index] - centres[starts[-1]] >= 0.4 * min(widths[index], widths[starts[-1]]):
            starts.append(index)
    sizes = np.diff([*starts, len(centres)])
    centre, width = (np.add.reduceat(values, starts) / sizes for values in (centres, widths))
    last = centres[starts + sizes - 1]
    return np.stack([centre, centre - width / 2, centre + width / 2, centres[starts], last], axis=1)


def _sensible_count(channels: Vector) -> int:
    centres = channels[:, _CENTRE]
    coarse = (np.diff(np.log(centres)) >= _COARSE_CHANNEL).all()
    if coarse and len(centres) <= _MOST_COARSE_CHANNELS:
        return len(centres)
    if np.log(centres[-1] / centres[0]) < _NARROW_BAND:
        return 1
    needed = len(_cover(np.log(centres), np.log(centres), _PLANE_WIDTH))
    return min(max(needed, _FEWEST_PLANES), _MOST_PLANES)


def _stretches(channels: Vector, most: int) -> list[Vector]:
    """Split at gaps, bridging as few as leaves at most `most` stretches, all as short as can be."""
    reach = np.maximum.accumulate(channels[:, _HIGH])
    gaps = channels[1:, _LOW] - reach[:-1] > 0.5 * _widths(channels)[1:]
    starts = np.array([0, *np.flatnonzero(gaps) + 1])
    if len(starts) > most:
        lows, highs = channels[starts, _LOW], reach[[*starts[1:] - 1, -1]]
        short, long = 0.0, 1.001 * (highs[-1] - lows[0])
        for _ in range(30):
            middle = (short + long) / 2
            fits = len(_cover(lows, highs, middle)) <= most
            short, long = (short, middle) if fits else (middle, long)
        starts = starts[_cover(lows, highs, long * (1 + 1e-6))]
    return np.split(channels, starts[1:])


def _cover(lows: Vector, highs: Vector, span: float) -> list[int]:
    """Return where each of the fewest runs of intervals starts, none longer than `span`."""
    starts, index = [], 0
    while index < len(lows):
        starts.append(index)
        index = max(index + 1, int(np.searchsorted(highs, lows[index] + span, "right")))
    return starts


def _shares(stretches: list[Vector], count: int) -> list[int]:
    spans = np.array([_span(stretch) for stretch in stretches])
    sizes = np.array([len(stretch) for stretch in stretches])
    shares = np.ones(len(stretches), int)
    for _ in range(count - len(stretches)):
        shares[np.argmax(np.where(shares < sizes, spans / shares, -1))] += 1
    return list(shares)


def _cut(stretch: Vector, count: int) -> list[Vector]:
    """Cut into equal widths, or into equal numbers of channels if that would leave a void."""
    borders = stretch[:, _LOW].min() + _span(stretch) * (np.arange(1, count) - 1e-6) / count
    planes = np.split(stretch, np.searchsorted(stretch[:, _CENTRE], borders))
    return planes if all(len(plane) for plane in planes) else np.array_split(stretch, count)


def _widths(channels: Vector) -> Vector:
    return channels[:, _HIGH] - channels[:, _LOW]


def _span(channels: Vector) -> float:
    return float(channels[:, _HIGH].max() - channels[:, _LOW].min())
