"""The search of a residual for emission, on several scales."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.image.sums import chance, robust_rms
from casa_hyperairi.engine.terms.atlas import TILE, tile_totals

WIDTHS = (1, 3, 5, 9)
"""Tiles. Broad emission is sought in squares of these widths."""
PSF_REACH = TILE * WIDTHS[-1]
"""Pixels, of the PSF that `broad_noise` needs."""
_MARGIN = 0.5
"""Sigma above the likely highest peak of noise, which one image in a hundred then exceeds."""
_MANY = 100
"""So many squares are enough to measure their spread."""


@dataclass(frozen=True)
class Detector:
    """Finds tiles."""

    beam: float
    """In pixels."""
    sidelobes: float
    """What is below this share of the highest peak on its scale does not count."""
    annealing: bool
    """The residual still holds sidelobes, which a detection must stand out from as from noise."""

    def __call__(self, image: Image, noise: Vector, signed: bool, trials: int = 1) -> Mask:
        """Return the tiles of what stands out in an image whose rms should be 1.

        Zeros are not of the sky, but of what a mosaic or a mask leaves out.
        """

        def rare(scale: float) -> float:
            """Return a height, in sigma, that noise on this scale seldom reaches anywhere."""
            return chance(trials * image.size / scale**2) + _MARGIN

        def above(view: Image, least: float) -> Mask:
            view = abs(view) if signed else view
            return view > max(least, self.sidelobes * view.max())

        rms = robust_rms(image, but_zeros=True)
        peaks = tile_totals(abs(image) if signed else image, np.maximum)
        cluttered = self.annealing and peaks.size > _MANY * WIDTHS[-1] ** 2
        clutter = max(1, rms) if cluttered else 1
        found = above(peaks, clutter * rare(self.beam))
        means = tile_totals(image) / TILE**2
        for width, share in zip(WIDTHS, noise, strict=True):
            broad = ndimage.uniform_filter(means, width, mode="constant")
            # Weights that favour long baselines leave less broad noise than the PSF implies.
            if np.count_nonzero(means) > _MANY * width**2:
                spread = robust_rms(broad[means != 0])
                share = min(share, spread / (rms or 1))
                if cluttered:
                    share = max(share, spread)
            least = max(share, 0.5 / (TILE * width)) * rare(TILE * width)
            if (seen := above(broad, least)).any():
                # What a finer scale has found must not pass for broad emission around it.
                rest = ndimage.uniform_filter(means * ~found, width, mode="constant")
                seen &= (abs(rest) if signed else rest) > least
                found |= ndimage.maximum_filter(seen, max(1, width - 2))
        return np.asarray(found)


def broad_noise(psf: Vector) -> Vector:
    """Return the share of the noise that a mean over each width leaves, by the PSF."""
    offsets = abs(np.arange(len(psf)) - len(psf) // 2)
    shares = []
    for width in TILE * np.array(WIDTHS):
        near = offsets < width
        overlap = (1 - offsets[near] / width) / width
        shares.append(np.einsum("xy,x,y->", psf[np.ix_(near, near)], overlap, overlap))
    return np.asarray(np.sqrt(np.clip(shares, 0, 1)))
