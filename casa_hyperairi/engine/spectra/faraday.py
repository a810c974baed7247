"""Faraday rotation, by which P = Q + iU turns as exp(2i RM wavelength**2), and maps of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.image.operator import LIGHT_SPEED

Linear: TypeAlias = NDArray[np.complex64]
"""Q + iU."""

FEWEST_PLANES = 3
"""Two planes fit any number of turns between them equally well."""
_TRIALS_PER_RADIAN = 4
"""Neighbouring trial measures differ in phase by an rms of 1 / this, in radians, over the band."""
_MOST_TRIALS = 2001
"""Bounds the cost of the search, and so its range in a band of very many planes."""
_VALUES_AT_ONCE = 2**20
"""Of the Faraday spectra that are in memory together."""

FAINTEST = 6.0
"""The least polarised intensity at which a measure is given, over the noise of the band's mean."""
LEAST_EXPLAINED = 0.7
"""The share of the polarised power that one Faraday screen must account for."""
LARGEST_ANGLE_ERROR = math.radians(20)
"""Angles span only 180 degrees, so one with a larger error says little."""
_VALUES_PER_READING = 2**24
"""Of Q + iU that are kept from one pass over the planes: 128 MB."""


@dataclass(frozen=True)
class Rotation:
    """The one Faraday screen that best explains each of some spectra."""

    measure: Vector
    """rad/m2."""
    linear: NDArray[np.complex128]
    """The band's weighted mean of Q + iU, each plane turned to the band's mean wavelength**2."""


class FaradaySynthesis:
    """Rotation-measure synthesis (Brentjens and de Bruyn 2005) for planes with the given noise."""

    def __init__(self, frequencies: Vector, noise: Vector) -> None:
        squares = (LIGHT_SPEED / frequencies) ** 2
        self.weights = noise**-2 / (noise**-2).sum()
        self.noise = float((noise**-2).sum() ** -0.5)
        """Of each part of the band's mean."""
        self.centre = float(self.weights @ squares)
        self.offsets = squares - self.centre
        """Each plane's wavelength**2 less `centre`, in m2."""
        self.span = float(np.sqrt(self.weights @ self.offsets**2))
        gaps = np.diff(np.unique(squares))
        self.possible = len(gaps) + 1 >= FEWEST_PLANES
        self.largest = 0.0
        """Beyond this measure, most neighbouring planes differ by over 90 degrees in angle."""
        self._trials = np.zeros(1)
        if self.possible:
            step = 1 / (2 * _TRIALS_PER_RADIAN * self.span)
            count = min(math.ceil(math.pi / 2 / np.median(gaps) / step), _MOST_TRIALS // 2)
            self.largest = min(math.pi / 2 / float(np.median(gaps)), count * step)
            self._trials = np.linspace(-self.largest, self.largest, 2 * count + 1)
        self._turns = self.weights * np.exp(-2j * np.outer(self._trials, self.offsets))

    @property
    def batch(self) -> int:
        """How many spectra to fit at once."""
        return max(1, _VALUES_AT_ONCE // max(self._turns.shape))

    def fit(self, spectra: Linear) -> Rotation:
        """Find the peak of the Faraday spectrum of each column of (planes, n)."""
        parts = np.array_split(spectra, math.ceil(spectra.shape[1] / self.batch) or 1, axis=1)
        measures, means = zip(*map(self._fit, parts), strict=True)
        return Rotation(np.concatenate(measures), np.concatenate(means))

    def error(self, rotation: Rotation) -> Vector:
        """Return the standard error of the measure that the noise gives."""
        return np.asarray(self.noise / (2 * self.span * np.abs(rotation.linear)))

    def _fit(self, spectra: Linear) -> tuple[Vector, NDArray[np.complex128]]:
        measure = self._trials[np.abs(self._turns @ spectra).argmax(axis=0)]
        reach = self._trials[min(1, len(self._trials) - 1)] - self._trials[0]
        powers = self.weights * self.offsets ** np.arange(3)[:, None]
        for _ in range(2):
            # Newton's step to the peak of the power.
            mean, first, second = powers @ self._derotated(spectra, measure)
            slope = (first * mean.conj()).imag
            bend = 2 * ((second * mean.conj()).real - np.abs(first) ** 2)
            step = np.divide(slope, bend, out=np.zeros_like(slope), where=bend > 0)
            measure = measure + step.clip(-reach, reach)
        return measure, self.weights @ self._derotated(spectra, measure)

    def _derotated(self, spectra: Linear, measure: Vector) -> NDArray[np.complex128]:
        return np.asarray(spectra * np.exp(-2j * np.outer(self.offsets, measure)))


@dataclass(frozen=True)
class RotationMaps:
    """Q + iU = intensity exp(2i (angle + measure wavelength**2)), or 0 if not `detected`."""

    measure: Image
    """rad/m2, as is `error`."""
    error: Image
    intensity: Image
    angle: Image
    """Radians from north through east, between -pi/2 and pi/2."""
    detected: Mask
    valid: Mask
    """Where one screen explains what is detected."""
    angle_valid: Mask
    """Where the band is also wide enough to reach back to a wavelength of zero."""


def rotation_maps(synthesis: FaradaySynthesis, read: Callable[[int], Linear]) -> RotationMaps:
    """Fit every polarised pixel. `read(k)` gives plane k, and all must have the same beam."""
    planes = range(len(synthesis.weights))
    power = np.asarray(sum(float(synthesis.weights[k]) * np.abs(read(k)) ** 2 for k in planes))
    detected = power > (FAINTEST * synthesis.noise) ** 2
    measure, error, intensity, angle = np.zeros((4, *power.shape), np.float32)
    places, size = np.flatnonzero(detected), max(1, _VALUES_PER_READING // len(planes))
    for first in range(0, len(places), size):
        some = places[first : first + size]
        rotation = synthesis.fit(np.array([read(k).flat[some] for k in planes]))
        at_zero = rotation.linear * np.exp(-2j * rotation.measure * synthesis.centre)
        measure.flat[some], error.flat[some] = rotation.measure, synthesis.error(rotation)
        intensity.flat[some], angle.flat[some] = np.abs(at_zero), np.angle(at_zero) / 2
    valid = detected & (intensity**2 >= LEAST_EXPLAINED * power)
    reaches = error * synthesis.centre < LARGEST_ANGLE_ERROR
    return RotationMaps(measure, error, intensity, angle, detected, valid, valid & reaches)
