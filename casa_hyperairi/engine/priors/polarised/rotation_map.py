"""The rotation measures that tie the planes of Q and U together, refitted as the model improves."""

import math

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur
from casa_hyperairi.engine.priors.polarised.detection import Parts
from casa_hyperairi.engine.spectra.faraday import FaradaySynthesis
from casa_hyperairi.engine.terms.band import Band

DETECTION = 4.5
"""The signal-to-noise ratio in a beam from which the peak of a source gets its own measure."""
STRONG = 8.0
"""The same for any pixel. All others take the nearest measure."""


class RotationMap:
    """Keeps a map of the rotation measure in rad/m2, which is 0 until something is detected."""

    def __init__(self, band: Band) -> None:
        self._band = band
        self._synthesis = FaradaySynthesis(band.frequencies, band.noise)
        self.measure: Image = np.zeros(band.shape, np.float32)

    def refit(self, cube: Parts, noise: Vector) -> None:
        """Fit the map to my planes of Q and U, whose noise in Jy/pixel is given. Collective."""
        if not self._synthesis.possible:
            return
        band = self._band
        sigma = max(0.5, float(np.median(band.beam_pixels)) / FWHM_PER_SIGMA)
        stride = max(1, int(sigma))
        shape = tuple(math.ceil(side / stride) for side in band.shape)
        sampled = np.empty((len(cube), 2, math.prod(shape)), np.float32)
        for samples, plane in zip(sampled, cube, strict=True):
            smooth = blur(plane, sigma, mirror=True)
            samples[:] = smooth[:, ::stride, ::stride].reshape(2, -1)
        measure, amplitude = (found.reshape(shape) for found in self._fit(sampled))
        level = math.hypot(*self._synthesis.weights * noise) / math.sqrt(4 * math.pi * sigma**2)
        peaks = amplitude == ndimage.maximum_filter(amplitude, 3)
        faint = amplitude < np.where(peaks, DETECTION, STRONG) * level
        if faint.all():
            self.measure = np.zeros(band.shape, np.float32)
            return
        nearest = ndimage.distance_transform_edt(faint, return_distances=False, return_indices=True)
        places = np.indices(band.shape, np.float32) / stride
        filled = measure[tuple(nearest)]
        self.measure = ndimage.map_coordinates(filled, places, np.float32, order=1, mode="nearest")

    def turn(self, cube: Parts, sense: int) -> None:
        """Apply the rotation about the band's mean wavelength, or with `sense` -1 undo it."""
        offsets = self._synthesis.offsets[self._band.mine]

        def turn_plane(k: int) -> None:
            angle, (q, u) = self.measure * float(2 * sense * offsets[k]), cube[k]
            cos, sin = np.cos(angle), np.sin(angle)
            cube[k] = q * cos - u * sin, q * sin + u * cos

        self._band.map(turn_plane, range(len(cube)))

    def _fit(self, sampled: np.ndarray) -> tuple[Vector, Vector]:
        """Return the measure and the amplitude of every sample, sharing few spectra at a time."""
        band, found = self._band, []
        for first in range(0, sampled.shape[2], self._synthesis.batch):
            mine = sampled[:, :, first : first + self._synthesis.batch]
            spectra = np.zeros((band.size, *mine.shape[1:]), np.float32)
            spectra[band.mine] = mine
            spectra = band.comm.sum(spectra)
            found.append(self._synthesis.fit(spectra[:, 0] + 1j * spectra[:, 1]))
        amplitude = np.abs(np.concatenate([part.linear for part in found]))
        return np.concatenate([part.measure for part in found]), amplitude
