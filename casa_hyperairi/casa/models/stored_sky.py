"""A sky on disk that can give its model at any frequency: a cube, one plane, or Taylor terms."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.casa.geometry.spectral_axis import SAME_CHANNEL
from casa_hyperairi.casa.models.layers import Layer
from casa_hyperairi.casa.models.model_image import ModelImage
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.engine.image.sky import Sky, weighted_sum
from casa_hyperairi.engine.spectra.interpolation import SpectralInterpolator
from casa_hyperairi.errors import ParameterError

log = logging.getLogger(__name__)

_STEP = 0.01
"""Where no plane is stored, the model is worked out afresh for each such share of the frequency."""


class StoredSky(ABC):
    """Frequencies are in Hz, in the frame of the run's image."""

    def __init__(self, images: Sequence[ModelImage], layout: Layout) -> None:
        self.images, self._layout = tuple(images), layout

    @abstractmethod
    def at(self, frequency: float) -> Sky:
        """Return the model on the run's pixels."""

    @abstractmethod
    def layers(self) -> list[Layer]:
        """Return what makes up the visibilities of the selected channels."""

    @property
    def fits(self) -> bool:
        """Whether it lies on the run's own pixels and, unless it is a series, on its channels."""
        axis = self._layout.stokes_axis
        pixels = all(image.same_pixels and image.stokes_axis == axis for image in self.images)
        return pixels and (len(self.images) > 1 or self._same_channels)

    @cached_property
    def _same_channels(self) -> bool:
        return self._layout.axis.has_channels(self.images[0].frequencies)

    def is_empty(self) -> bool:
        """Tell whether it is zero in every Stokes parameter of the run."""
        return not any(
            image.plane(channel, stokes).any()
            for stokes in self._layout.stokes_axis
            for image in self.images
            for channel in range(len(image.frequencies))
        )


def open_sky(paths: Sequence[Path | None], role: str, layout: Layout) -> StoredSky:
    """Open one image, or Taylor terms from tt0 on, of which some may be None."""
    terms = {order: ModelImage(path, role, layout) for order, path in enumerate(paths) if path}
    if list(terms) == [0] and len(terms[0].frequencies) > 1:
        return _Cube(terms[0], layout)
    for order, image in terms.items():
        if len(image.frequencies) > 1 or (order and np.isnan(image.frequencies[0])):
            raise ParameterError(
                f"{role}: a list must be Taylor terms, but {image.path} is not one plane at a "
                "reference frequency."
            )
    return _TaylorSeries(terms, layout)


class _TaylorSeries(StoredSky):
    """The sum of each term times (nu / reffreq - 1)**order. One plane alone is a flat spectrum."""

    def __init__(self, terms: dict[int, ModelImage], layout: Layout) -> None:
        super().__init__(list(terms.values()), layout)
        self._terms = terms

    def at(self, frequency: float) -> Sky:
        weights = [float(self._power(order, np.array(frequency))) for order in self._terms]
        return weighted_sum(self._regridded, weights)

    def layers(self) -> list[Layer]:
        return [
            Layer(
                image.view(),
                partial(self._read, image),
                *self._extent(),
                partial(self._power, order),
            )
            for order, image in self._terms.items()
        ]

    @cached_property
    def _regridded(self) -> list[Sky]:
        return [image.regrid(image.plane()) for image in self.images]

    def _extent(self) -> tuple[float, float]:
        """Return where the series holds: everywhere, unless it is one channel of a line cube."""
        image, axis = self.images[0], self._layout.axis
        if len(self.images) == 1 and self._same_channels:
            return axis.lows[0], axis.highs[0]
        if image.specmode.startswith("cube") and (widths := image.summary.get("widths")):
            centre, half = image.frequencies[0], abs(widths[0]) / 2
            return centre - half, centre + half
        return 0.0, math.inf

    def _read(self, image: ModelImage) -> Sky:
        return image.in_view(image.plane())

    def _power(self, order: int, frequencies: Vector) -> Vector:
        return np.asarray((frequencies / self._terms[order].frequencies[0] - 1) ** order)


class ThroughBeam(StoredSky):
    """Taylor terms that are free of the primary beam's spectrum, with that put back.

    `ratio` gives, on the run's pixels, the beam at a frequency over the one that the terms hold.
    """

    def __init__(self, series: StoredSky, ratio: Callable[[float], Image], layout: Layout) -> None:
        super().__init__(series.images, layout)
        self._series, self._ratio = series, ratio

    def at(self, frequency: float) -> Sky:
        return self._series.at(frequency).times(self._ratio(frequency))

    def layers(self) -> list[Layer]:
        return [
            Layer(self._layout, partial(self.at, frequency), low, high)
            for low, high, frequency in _steps(0, math.inf, _observed(self._layout))
        ]


class _Cube(StoredSky):
    """Planes. Where one is blank, and between and beyond those of a continuum, a fit stands in."""

    def __init__(self, image: ModelImage, layout: Layout) -> None:
        super().__init__([image], layout)
        self._image, self._frequencies = image, image.frequencies
        self._continuum = image.specmode == "mvc"

    def at(self, frequency: float) -> Sky:
        distances = np.abs(self._frequencies - frequency)
        nearest = int(distances.argmin())
        on_plane = distances[nearest] < SAME_CHANNEL * np.abs(np.diff(self._frequencies)).min()
        if (self._continuum and not on_plane) or self._image.is_blank(nearest):
            return self._image.regrid(self._fitted(frequency))
        return self._image.regrid(self._image.plane(nearest))

    def layers(self) -> list[Layer]:
        view, observed = self._image.view(), _observed(self._layout)
        layers, gaps = [], []
        for channel, (low, high) in enumerate(zip(*self._extents(), strict=True)):
            if channel in self._live:
                layers.append(Layer(view, partial(self._read, channel), low, high))
            elif not self._continuum:
                gaps.append((low, high))
        if self._continuum:
            ends = [0.0, *(e for s in sorted((x.low, x.high) for x in layers) for e in s), math.inf]
            gaps = list(zip(ends[::2], ends[1::2], strict=True))
        for gap in gaps:
            layers += [
                Layer(view, partial(self._read_fitted, frequency), low, high)
                for low, high, frequency in _steps(*gap, observed)
            ]
        self._warn_of_reach(observed)
        return layers

    @cached_property
    def _live(self) -> list[int]:
        """The channels that are not blank, in order of rising frequency."""
        return [int(k) for k in np.argsort(self._frequencies) if not self._image.is_blank(int(k))]

    @cached_property
    def _interpolator(self) -> SpectralInterpolator:
        noise = self._image.summary.get("noise", [])
        known = len(noise) == len(self._frequencies)
        return SpectralInterpolator(
            self._frequencies[self._live],
            lambda position: self._image.plane(self._live[position]),
            np.array(noise, float)[self._live] if known else None,
            power_law=self._layout.stokes not in POLARISED,
        )

    def _fitted(self, frequency: float) -> Sky:
        return self._interpolator(frequency) if self._live else self._image.plane()

    def _read(self, channel: int) -> Sky:
        return self._image.in_view(self._image.plane(channel))

    def _read_fitted(self, frequency: float) -> Sky:
        return self._image.in_view(self._fitted(frequency))

    def _extents(self) -> tuple[Vector, Vector]:
        """Return the frequencies from and below which each plane holds."""
        if self._same_channels:
            return self._layout.axis.lows, self._layout.axis.highs
        if self._continuum:
            widths = self._image.summary.get("widths", [])
            halves = np.abs(widths) / 2 if len(widths) == len(self._frequencies) else 0.0
            lows, highs = _halfway(self._frequencies)
            return (
                np.maximum(lows, self._frequencies - halves),
                np.minimum(highs, self._frequencies + halves),
            )
        return _halfway(self._frequencies)

    def _warn_of_reach(self, observed: Vector) -> None:
        lows, highs = self._extents()
        beyond = observed[(observed < lows.min()) | (observed >= highs.max())]
        if beyond.size and (self._continuum or not self._same_channels):
            log.warning(
                "%d of the selected channels lie beyond the planes of %s (%.6g to %.6g GHz), so "
                "their model is %s.",
                *(beyond.size, self._image.path),
                *(self._frequencies.min() / 1e9, self._frequencies.max() / 1e9),
                "extrapolated" if self._continuum else "zero",
            )


def _halfway(frequencies: Vector) -> tuple[Vector, Vector]:
    """Return the borders of planes that meet halfway."""
    rising = np.sort(frequencies)
    padded = np.array([2 * rising[0] - rising[1], *rising, 2 * rising[-1] - rising[-2]])
    borders, ranks = (padded[:-1] + padded[1:]) / 2, np.argsort(np.argsort(frequencies))
    return borders[ranks], borders[ranks + 1]


def _observed(layout: Layout) -> Vector:
    """Return the frequencies of the selected channels, in the frame of its image."""
    shifted = {
        (id(route.part.window), route.part.vis): route.part.window.frequencies
        * route.doppler.factors.mean()
        for route in layout.routes
    }
    return np.concatenate(list(shifted.values()))


def _steps(low: float, high: float, observed: Vector) -> list[tuple[float, float, float]]:
    """Cut a range into narrow ones, and give each the mean frequency of the channels in it."""
    low = max(low, observed.min(initial=math.inf) * (1 - _STEP))
    high = min(high, observed.max(initial=0) * (1 + _STEP))
    if low >= high:
        return []
    steps = []
    for start, end in pairwise(np.geomspace(low, high, 2 + int(math.log(high / low) / _STEP))):
        inside = observed[(observed >= start) & (observed < end)]
        steps.append((start, end, float(inside.mean() if inside.size else (start + end) / 2)))
    return steps
