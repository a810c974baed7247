"""The outline of the emission in a restored image, by the rules of CLEAN's automatic masks."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.restoration import restore
from casa_hyperairi.engine.image.sums import robust_rms

_LEAST_CUT = 1e-5
"""The least `cutthreshold`. It is above the rounding of the convolution."""


@dataclass(frozen=True)
class Outlining:
    """tclean's parameters of usemask='auto-multithresh'."""

    sidelobethreshold: float = 3.0
    noisethreshold: float = 5.0
    lownoisethreshold: float = 1.5
    negativethreshold: float = 0.0
    smoothfactor: float = 1.0
    minbeamfrac: float = 0.3
    cutthreshold: float = 0.01
    growiterations: int = 75


@dataclass(frozen=True)
class DeconvolvedPlane:
    """A model in Jy/pixel, with its residual, PSF and fitted beam."""

    model: Image
    residual: Image
    psf: Image
    beam: Beam


def outline(found: DeconvolvedPlane, region: Mask, grid: Grid, rules: Outlining) -> Mask:
    """Return the pixels of `region` that hold emission, and a margin about them.

    Peaks count if they stand above both the noise and the sidelobes of what is left in the
    residual. Each grows down to the lower of the noise thresholds.
    """
    if not region.any():
        return region
    beam, left = found.beam, found.residual[region]
    middle = float(np.median(left))
    rms = robust_rms(left, every_pixel=True)
    sidelobes = rules.sidelobethreshold * sidelobe_level(found.psf, beam, grid) * np.abs(left).max()
    image = (restore(found.model, found.residual, beam, beam, grid.cell) - middle) * region
    smallest = rules.minbeamfrac * beam.area / math.prod(grid.cell)
    mask = _pruned(image > max(rules.noisethreshold * rms, sidelobes), smallest)
    if rules.growiterations > 0:
        faint = image > max(rules.lownoisethreshold * rms, sidelobes)
        mask = ndimage.binary_dilation(mask, iterations=rules.growiterations, mask=faint)
    if rules.negativethreshold > 0:
        mask |= _pruned(-image > max(rules.negativethreshold * rms, sidelobes), smallest)
    return _widened(mask, beam, grid, rules) & region


def sidelobe_level(psf: Image, beam: Beam, grid: Grid) -> float:
    """Return the PSF's highest sidelobe, of either sign."""
    point = np.zeros_like(psf)
    point[grid.reference_pixel] = -1
    return float(max(restore(point, psf, beam, beam, grid.cell).max(), -psf.min()))


def _pruned(mask: Mask, smallest: float) -> Mask:
    labels, _ = ndimage.label(mask)
    return np.asarray(mask & (np.bincount(labels.ravel()) >= smallest)[labels])


def _widened(mask: Mask, beam: Beam, grid: Grid, rules: Outlining) -> Mask:
    if rules.smoothfactor <= 0 or not mask.any():
        return mask
    kernel = Beam(beam.major * rules.smoothfactor, beam.minor * rules.smoothfactor, beam.angle)
    zeros = np.zeros(mask.shape, np.float32)
    smooth = restore(mask.astype(np.float32), zeros, kernel, kernel, grid.cell)
    return np.asarray(mask | (smooth > max(rules.cutthreshold, _LEAST_CUT) * smooth.max()))
