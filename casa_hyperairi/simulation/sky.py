"""A true sky: emission drawn on fine pixels, and points that lie anywhere."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from casa_hyperairi.arrays import Image, Vector

_BAND_LIMIT = 0.35
"""Cycles a pixel. The longest baseline measures 1/3."""
_TAPS = 16
"""The pixels along each axis over which a band-limited point is spread."""


@dataclass(frozen=True)
class PointSources:
    """Power laws about mid-band."""

    places: Vector = field(default_factory=lambda: np.zeros((0, 2)))
    """(n, 2): x and y in the image's pixels. They may lie outside it."""
    flux: Vector = field(default_factory=lambda: np.zeros(0))
    alpha: Vector = field(default_factory=lambda: np.zeros(0))

    def fluxes(self, log_ratio: float) -> Vector:
        return np.asarray(self.flux * np.exp(log_ratio * self.alpha))


@dataclass(frozen=True)
class Line:
    """Emission, or absorption, in a range of the band and nowhere else."""

    intensity: Image
    """The flux of each fine pixel at the line's centre."""
    centre: float
    width: float
    """The FWHM. It and the centre are in log r."""

    def at(self, log_ratio: float) -> Image:
        offset = (log_ratio - self.centre) / self.width
        return self.intensity * np.float32(np.cos(np.pi / 2 * offset) ** 2 * (abs(offset) < 1))


@dataclass(frozen=True)
class TrueSky:
    """Brightness proportional to intensity * r ** (alpha + beta log r) at r times mid-band."""

    intensity: Image
    """The flux of each fine pixel. An odd number of them span one of the image's."""
    alpha: Image
    """On the image's pixels, as `beta` is."""
    beta: Image
    points: PointSources = field(default_factory=PointSources)
    lines: tuple[Line, ...] = ()

    @property
    def oversample(self) -> int:
        return len(self.intensity) // len(self.alpha)

    def fine_plane(self, log_ratio: float) -> Image:
        """Return the emission without the points, at log r, on the fine pixels."""
        log = np.float32(log_ratio)
        spectrum = np.exp(log * (self.alpha + log * self.beta))
        lines = sum(line.at(log_ratio) for line in self.lines)
        return np.asarray(self.intensity * self._refined(spectrum) + lines, np.float32)

    def plane(self, log_ratio: float) -> Image:
        """Return the flux in each of the image's pixels. A point is shared by the nearest four."""
        return self._on_pixels(self.fine_plane(log_ratio), self.points.fluxes(log_ratio))

    def bandlimited_plane(self, log_ratio: float) -> Image:
        """Return the image that has the sky's visibilities up to `_BAND_LIMIT`. It rings."""
        image, fine = self.fine_plane(log_ratio), np.arange(len(self.intensity))
        if self.oversample > 1:
            shares = _bandlimited(len(self.alpha), (fine - self.oversample // 2) / self.oversample)
            image = (shares @ image @ shares.T).astype(np.float32)
        return image + self._deposit(_bandlimited, self.points.fluxes(log_ratio))

    def index(self) -> Image:
        """Return the spectral index of `plane` at mid-band, and `alpha` where there is no flux."""
        empty, points = np.zeros_like(self.intensity), self.points
        share, total = self._on_pixels(empty, points.flux), self.plane(0)
        excess = self._on_pixels(empty, points.flux * points.alpha) - share * self.alpha
        return np.asarray(self.alpha + excess / np.where(total > 0, total, 1), np.float32)

    def peak(self, frequencies: Vector) -> float:
        """Return the flux of the brightest pixel in any plane, or 1 if the sky is empty."""
        return max(float(self.plane(log).max()) for log in log_ratios(frequencies)) or 1.0

    def scaled(self, factor: float) -> "TrueSky":
        points = replace(self.points, flux=self.points.flux * factor)
        lines = tuple(replace(line, intensity=line.intensity * factor) for line in self.lines)
        return replace(self, intensity=self.intensity * factor, points=points, lines=lines)

    def _refined(self, image: Image) -> Image:
        return image.repeat(self.oversample, 0).repeat(self.oversample, 1)

    def _on_pixels(self, fine: Image, fluxes: Vector) -> Image:
        binned = fine.reshape(2 * (len(self.alpha), self.oversample)).sum(axis=(1, 3))
        return np.asarray(binned + self._deposit(_tent, fluxes))

    def _deposit(self, kernel: Callable[[int, Vector], Vector], fluxes: Vector) -> Image:
        """Return the image of the points that lie inside it."""
        places, size = self.points.places, len(self.alpha)
        inside = ((places >= 0) & (places <= size - 1)).all(axis=1)
        x, y = (kernel(size, along) for along in places[inside].T)
        return np.asarray((x * fluxes[inside]) @ y.T, np.float32)


def log_ratios(frequencies: Vector) -> list[float]:
    """Return log r for each frequency, where r is 1 at the geometric middle of the band."""
    return list(np.log(frequencies / np.sqrt(frequencies[0] * frequencies[-1])))


def _tent(size: int, places: Vector) -> Vector:
    """Return the shares (pixels, places) that keep a point's flux and centroid."""
    return np.asarray(np.maximum(1 - np.abs(np.subtract.outer(np.arange(size), places)), 0))


def _bandlimited(size: int, places: Vector) -> Vector:
    """Return the shares (pixels, places) that fit a point's visibility by least squares.

    A sinc would do on an endless axis. Cut off at the edge, it leaves a false source there.
    """
    taps = np.arange(_TAPS)[:, None]
    pixels = taps + (np.floor(places).astype(int) + 1 - _TAPS // 2).clip(0, size - _TAPS)
    overlap = np.sinc(2 * _BAND_LIMIT * (taps - taps.T))
    shares = np.zeros((size, len(places)))
    fitted = np.linalg.solve(overlap, np.sinc(2 * _BAND_LIMIT * (pixels - places)))
    shares[pixels, np.arange(len(places))] = fitted
    return shares
