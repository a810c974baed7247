"""Finding negative peaks that are deeper than chance or calibration errors allow."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur
from casa_hyperairi.engine.image.sums import robust_rms

BROAD = 3.0
"""The larger scale on which negative peaks are sought, in beams."""
RIM = 1.5
"""The depth in sigma out to which a negative peak reaches."""


@dataclass(frozen=True)
class NegativePeaks:
    """The search of one residual, which is in units of its own rms."""

    beam: float
    """In pixels."""
    depth: float
    """The least that counts."""
    broad_noise: float | None = None
    """The rms that broadening leaves of pure noise. None searches at the beam alone."""
    observed: Mask | None = None

    def __call__(self, image: Image) -> Mask:
        """Return the pixels within a beam of a negative peak."""
        found, views = np.zeros(image.shape, bool), [image]
        if self.broad_noise is not None:
            sigma = BROAD * self.beam / FWHM_PER_SIGMA
            broad = blur(image, sigma)
            spread = robust_rms(broad if self.observed is None else broad[self.observed])
            views.append(broad / max(spread, self.broad_noise))
        for seen in views:
            if seen.min() < -self.depth:
                labels = ndimage.label(seen < -RIM)[0]
                found |= np.isin(labels, np.unique(labels[seen < -self.depth]))
        return ndimage.distance_transform_edt(~found) <= self.beam if found.any() else found


def broad_noise(psf: Vector, beam: float) -> float:
    """Return the share of the noise that broadening leaves, if the square `psf` correlates it."""
    offsets, sigma = np.arange(len(psf)) - len(psf) // 2, BROAD * beam / FWHM_PER_SIGMA
    weights = np.exp(-(offsets**2) / (4 * sigma**2))
    variance = float(np.einsum("xy,x,y->", psf, weights, weights)) / weights.sum() ** 2
    return math.sqrt(max(variance, 0.1))
