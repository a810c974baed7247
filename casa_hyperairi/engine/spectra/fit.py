"""Curved power laws for every pixel, from three band-wide sums.

Spectra are S = S0 exp(alpha t + beta t**2) with t = log(frequency / centre). Rather than regress
logarithms, which fails at faint and zero pixels, the fit matches the sums of S, S t and S t**2
over planes. These are linear in the cube, so they are a reduction over ranks and can be smoothed.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Cube, Image, Mask, Vector
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.image.blur import FULL_REACH, FWHM_PER_SIGMA, blur

STEEPEST = 6.0
"""The largest |alpha|."""
MOST_CURVED = 2.0
"""The largest |beta|."""
AT_BOUND = 0.98 * STEEPEST
"""A fit whose |alpha| ends above this has met something other than a power law."""
FINEST = 0.3
"""The scale on which alpha may vary, as a share of the finest beam. Beta has the whole beam."""
ALPHA_NOISE, BETA_NOISE = 0.04, 0.1
"""A pixel whose own alpha or beta is noisier than this takes it mainly from its surroundings."""

Pixels: TypeAlias = NDArray[np.floating[Any]]

POOLING = 5.0
"""The factor by which an estimate's weight grows at half the resolution."""
_QUADRATURE_NODES = 6
"""They give the band's mean of any polynomial in t of degree 11 exactly."""
_ALPHA_STEPS, _LOOK_UP_STEPS = 241, 1024
"""The tables have steps of 0.05 in alpha, and are resampled evenly in the first moment."""


@dataclass(frozen=True)
class Spectra:
    """Maps of spectral index and curvature at the frequency `centre`."""

    alpha: Image
    beta: Image
    centre: float

    def ratio(self, frequency: float, reference: float) -> Image:
        """Return the brightness at `frequency` over that at `reference`."""
        to, origin = (float(np.log(f / self.centre)) for f in (frequency, reference))
        return np.exp(self.alpha * (to - origin) + self.beta * (to**2 - origin**2))


class BandLayout(Protocol):
    """What the fit needs of a Band."""

    frequencies: Vector
    noise: Vector
    beam_pixels: Vector
    shape: tuple[int, int]
    mine: slice
    comm: Communicator


class SpectralFit:
    """Fits the cubes of one band. `noise` gives the planes' relative weights."""

    def __init__(self, band: BandLayout) -> None:
        self._band = band
        self.weights = band.noise**-2 / (band.noise**-2).sum()
        self.centre = float(np.exp(self.weights @ np.log(band.frequencies)))
        self.offsets = np.log(band.frequencies / self.centre)
        self._distinct = 1 + int((np.diff(np.sort(self.offsets)) > 1e-9).sum())
        self.span = float(np.sqrt(self.weights @ self.offsets**2)) if self._distinct > 1 else 0.0
        """The rms of t, which is the band's leverage on alpha."""
        self.beam_sigma = float(band.beam_pixels.min()) / FWHM_PER_SIGMA
        self._quadrature = _gauss_rule(
            self.offsets, self.weights, min(_QUADRATURE_NODES, self._distinct)
        )
        if self.span > 0:
            self._tabulate()

    def _tabulate(self) -> None:
        """Tabulate the moments of t under pure power laws, and their response to curvature."""
        t = self.offsets / self.span
        self._alphas = np.linspace(-STEEPEST, STEEPEST, _ALPHA_STEPS)
        share = self.weights * np.exp(self._alphas[:, None] * self.offsets)
        share /= share.sum(axis=1, keepdims=True)
        self._mean, self._square = share @ t, share @ t**2
        variance = self._square - self._mean**2
        covariance = share @ t**3 - self._mean * self._square
        self._skew = covariance / variance
        self._leverage = (share @ t**4 - self._square**2 - covariance * self._skew).clip(1e-12)

    def moments(self, cube: Iterable[Image], shape: tuple[int, int] | None = None) -> Cube:
        """Return the weighted band means of S, S t / span and S (t / span)**2. Collective.

        `shape` is that of the planes, if it is not the band's.
        """
        sums = np.zeros((3, *(shape or self._band.shape)))
        mine = self._band.mine
        for plane, weight, offset in zip(cube, self.weights[mine], self.offsets[mine], strict=True):
            # Single-precision terms add up exactly in double precision, in any order, so the sums
            # are the same however planes are dealt to ranks.
            for power, total in enumerate(sums):
                total += plane * float(weight * (offset / (self.span or 1.0)) ** power)
        return self._band.comm.sum(sums).astype(np.float32)

    def spectra(self, moments: Cube, noise: float, signed: Mask | bool = True) -> Spectra:
        """Return smooth spectra: at beam scale where the sky is bright, coarser where it is faint.

        `noise` is that of the band's mean image, in Jy/pixel. A negative pixel has the spectrum
        of its magnitude where it is `signed`, and is taken for noise elsewhere.
        """
        zero = np.zeros_like(moments[0])
        if self.span == 0:
            return Spectra(zero, zero, self.centre)
        total, first, second = (self.smooth(moment / noise) for moment in moments)
        sign = np.where(signed, np.sign(total), np.float32(1))
        total, first, second = (sign * total).clip(0), sign * first, sign * second
        mean = pooled_ratio(first, total, 1 / (ALPHA_NOISE * self.span))
        alpha, square, skew, leverage = _look_up(
            mean, self._mean, [self._alphas, self._square, self._skew, self._leverage]
        )
        if self._distinct < 3:
            return Spectra(alpha, zero, self.centre)
        # Curvature shows in the second moment, beyond what each pixel's own slope puts there.
        excess = second - square * total - skew * (first - mean * total)
        excess, total = (
            blur(x, self.beam_sigma, mirror=True, reach=FULL_REACH) for x in (excess, total)
        )
        beta = pooled_ratio(excess, total * leverage, 1 / (BETA_NOISE * self.span**2))
        beta = (beta / self.span**2).clip(-MOST_CURVED, MOST_CURVED)
        return Spectra(alpha - beta * skew * self.span, beta, self.centre)

    def smooth(self, image: Image) -> Image:
        """Blur to the finest scale on which spectra may vary."""
        return blur(image, FINEST * self.beam_sigma, mirror=True)

    def intensity(self, moments: Cube, spectra: Spectra) -> Image:
        """Return the brightness at `centre` that gives the band mean `moments[0]`."""
        mean = np.zeros_like(moments[0])
        for offset, weight in zip(*self._quadrature, strict=True):
            mean += float(weight) * spectra.ratio(self.centre * np.exp(offset), self.centre)
        return np.asarray(moments[0] / mean)


def noise_of_mean(noise: Vector) -> float:
    """Return the noise of the weighted mean of planes that have these noise levels."""
    return float((noise**-2).sum() ** -0.5)


def _gauss_rule(offsets: Vector, weights: Vector, count: int) -> tuple[Vector, Vector]:
    """Return `count` nodes and weights that stand for the band, however many planes it has."""
    scaled = offsets / (abs(offsets).max() or 1.0)
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * np.vander(scaled, count, increasing=True))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (offsets[:, None] * basis))
    return nodes, vectors[0] ** 2


def _look_up(values: Image, keys: Vector, tables: list[Vector]) -> list[Image]:
    """Interpolate several tables at once, through a uniform grid so that no search is needed."""
    count = _LOOK_UP_STEPS
    grid = np.linspace(keys[0], keys[-1], count)
    position = ((values - float(grid[0])) / float(grid[1] - grid[0])).clip(0, count - 1.001)
    cell = position.astype(np.intp)
    position -= np.floor(position)
    uniform = [np.interp(grid, keys, table).astype(np.float32) for table in tables]
    return [table[cell] + position * np.diff(table)[cell] for table in uniform]


def pooled_ratio(numerator: Pixels, denominator: Pixels, enough: float) -> Image:
    """Divide, averaging over ever wider surroundings where the denominator is below `enough`.

    Each pixel's weight is capped, so a bright source does not set the ratio of faint ones nearby.
    """
    scale = denominator / (denominator * denominator + enough**2)
    return np.ascontiguousarray(_fill(numerator * scale, denominator * scale), np.float32)


def _fill(weighted: Pixels, weight: Pixels) -> Pixels:
    """Return `weighted` + (1 - `weight`) times the same estimate at half the resolution."""
    if max(weight.shape) <= 2:
        return np.full_like(weight, weighted.sum() / (weight.sum() + 1e-3))
    coarse_weighted, coarse_weight = _halve(weighted), _halve(weight)
    gain = POOLING / (1 + (POOLING - 1) * coarse_weight)
    coarse = _fill(coarse_weighted * gain, coarse_weight * gain)
    return np.asarray(weighted + (1 - weight) * _double(coarse, weight.shape))


def _halve(image: Pixels) -> Pixels:
    """Filter each axis by (1, 3, 3, 1) / 8 and keep every second pixel."""
    for _ in range(2):
        rows = np.concatenate([image[:1], image, *[image[-1:]] * (1 + len(image) % 2)])
        image = ((rows[:-3:2] + rows[3::2]) * 0.125 + (rows[1:-2:2] + rows[2:-1:2]) * 0.375).T
    return image


def _double(image: Pixels, shape: tuple[int, ...]) -> Pixels:
    """Interpolate linearly back to `shape`."""
    for length in shape:
        rows = np.concatenate([image[:1], image, image[-1:]])
        doubled = np.repeat(0.75 * image, 2, axis=0)
        doubled[0::2] += 0.25 * rows[:-2]
        doubled[1::2] += 0.25 * rows[2:]
        image = doubled[:length].T
    return image
