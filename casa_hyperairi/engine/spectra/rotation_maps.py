"""The products of Faraday rotation: its measure, and the polarisation with it taken out."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.spectra.faraday import FaradaySynthesis, Linear

FAINTEST = 6.0
"""The least polarised intensity at which a measure is given, over the noise of the band's mean."""
LEAST_EXPLAINED = 0.7
"""The share of the polarised power that one Faraday screen must account for."""
LARGEST_ANGLE_ERROR = math.radians(20)
_VALUES_AT_ONCE = 2**24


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
    places, size = np.flatnonzero(detected), max(1, _VALUES_AT_ONCE // len(planes))
    for first in range(0, len(places), size):
        some = places[first : first + size]
        rotation = synthesis.fit(np.array([read(k).flat[some] for k in planes]))
        at_zero = rotation.linear * np.exp(-2j * rotation.measure * synthesis.centre)
        measure.flat[some], error.flat[some] = rotation.measure, synthesis.error(rotation)
        intensity.flat[some], angle.flat[some] = np.abs(at_zero), np.angle(at_zero) / 2
    valid = detected & (intensity**2 >= LEAST_EXPLAINED * power)
    reaches = error * synthesis.centre < LARGEST_ANGLE_ERROR
    return RotationMaps(measure, error, intensity, angle, detected, valid, valid & reaches)
