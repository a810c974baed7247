"""The primary beam of a single pointing, on the pixels of the image."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyfit
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.casa.beams.beam_cuts import (
    SAMPLES,
    casa_cuts,
    telescope_cuts,
    vptable_for,
    warn_of_unknown_beam,
)
from casa_hyperairi.casa.images.coordinates import pointing_pixel
from casa_hyperairi.casa.ms.layout import Layout

log = logging.getLogger(__name__)

_ROWS = 32
"""Of an image, which are worked on together in the processor's cache."""
_NEARLY_FLAT = 0.99
"""Where a guessed beam stays above this, as in VLBI, a better one would change no flux."""


@dataclass(frozen=True)
class PrimaryBeam:
    """The power pattern on the pixels of the cube."""

    frequencies: Vector
    """Hz, rising."""
    cuts: NDArray[np.float64]
    """The gain at each frequency and at equal steps of radius."""
    radius: Image
    """Each pixel's distance from the pointing, in those steps."""
    known: bool = True

    def at(self, frequency: float) -> Image:
        """Return the gain at the frequency of a channel, or at the reference frequency."""
        return self._spread(self._cut(frequency))

    def spectral_index(self, frequencies: Vector, reffreq: float) -> tuple[Image, Image]:
        """Return the index that the beam adds to a source's, and its least gain in the band."""
        cuts = np.array([self._cut(frequency) for frequency in frequencies])
        degree = min(2, len(frequencies) - 1)
        terms = polyfit(np.log(frequencies / reffreq), np.log(cuts.clip(min=1e-6)), degree)
        return self._spread(terms[1]), self._spread(cuts.min(axis=0))

    def _cut(self, frequency: float) -> Vector:
        cut: Vector = self.cuts[np.abs(self.frequencies - frequency).argmin()]
        return cut

    def _spread(self, cut: Vector) -> Image:
        values = cut.astype(np.float32)
        rises, gain = np.append(np.diff(values), np.float32(0)), np.empty_like(self.radius)
        for first in range(0, len(gain), _ROWS):
            radius = self.radius[first : first + _ROWS].clip(max=len(cut) - 1)
            steps = np.floor(radius)
            below = steps.astype(np.intp)
            gain[first : first + _ROWS] = values.take(below) + (radius - steps) * rises.take(below)
        return gain


def primary_beam(layout: Layout, vptable: str = "", pbcor: bool = False) -> PrimaryBeam:
    """Return the telescope's beam, or else an Airy disk, or a gain of 1 if it has no dish size."""
    (x, y), grid = pointing_pixel(layout), layout.grid
    east = (np.arange(grid.shape[0]) - x) * grid.cell[0]
    north = (np.arange(grid.shape[1]) - y) * grid.cell[1]
    radius = np.hypot(east[:, None], north).clip(max=1).astype(np.float32)
    step = max(float(radius.max()), *grid.cell) / (SAMPLES - 1)
    frequencies = np.unique(np.round([*layout.axis.frequencies, layout.axis.reffreq]))
    observation = layout.observation
    vptable = vptable_for(observation.telescope, vptable)
    if (cuts := telescope_cuts(observation, frequencies, step, vptable)) is None:
        if (cuts := casa_cuts(observation, frequencies, step)) is None:
            log.info("Without a primary beam, .pb is 1.")
            return PrimaryBeam(frequencies[:1], np.ones((1, 1)), radius, known=False)
        if pbcor or cuts.min() < _NEARLY_FLAT:
            warn_of_unknown_beam(observation.telescope)
    return PrimaryBeam(frequencies, cuts, radius / np.float32(step))
