"""Scores at the resolution of the data, which stay fair when the sky lies between the pixels."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Cube, Mask
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.blur import FULL_REACH, FWHM_PER_SIGMA, blur
from casa_hyperairi.engine.image.restoration import restore
from casa_hyperairi.report.case import Case
from casa_hyperairi.report.scores import snr

BRIGHT = 500
"""The brightness at the beam, over the noise of the band's image, from which a pixel is bright."""
BRIGHT_MARGIN = 1.5
"""Beams around bright pixels that are left out of the faint scores too."""
_SMOOTHINGS = (0, 0.2, 0.3, 0.4, 0.5, 0.6, 0.75, 1)
"""In minor axes of the beam."""


def score_at_beam(case: Case, model: Cube, beams: Sequence[Beam]) -> dict[str, float]:
    """Score a model [plane, x, y] in Jy/pixel, with each plane smoothed to its beam.

    'beam' is the SNR in dB against the sky smoothed alike, and 'flux' the total over the true one.
    'faint' and 'faint_flux' are the same away from bright sources. 'stray' is the absolute flux
    over a beam from any true emission, as a share of the true total.
    """
    truth, cell = case.truth(), math.radians(case.cell_arcsec / 3600)
    seen, true = (_smoothed(cube, beams, cell) for cube in (model, case.bandlimited_truth()))
    width = max(beam.major for beam in beams) / cell
    faint = _farther(true.mean(axis=0) > BRIGHT * case.sigma, BRIGHT_MARGIN * width)
    empty, total = _farther(abs(truth).max(axis=0) > 0, width), float(truth.sum(dtype=float))
    return {
        "beam": snr(seen, true),
        "flux": _ratio(model.sum(dtype=float), total),
        "faint": snr(seen[:, faint], true[:, faint]),
        "faint_flux": _ratio(model[:, faint].sum(dtype=float), truth[:, faint].sum(dtype=float)),
        "stray": _ratio(np.abs(model[:, empty]).sum(dtype=float), total),
    }


def best_smoothed(model: Cube, truth: Cube, beam_pixels: float) -> Cube:
    """Return the model smoothed by the round Gaussian, if any, that brings it nearest the truth.

    CLEAN's model is not meant to be seen as it is, and its restoring beam is wider than need be.
    """
    sigmas = np.multiply(_SMOOTHINGS, beam_pixels / FWHM_PER_SIGMA)
    trials = (blur(model, sigma, reach=FULL_REACH) for sigma in sigmas)
    return np.asarray(max(trials, key=lambda trial: snr(trial, truth)))


def _smoothed(cube: Cube, beams: Sequence[Beam], cell: float) -> Cube:
    pairs = zip(cube, beams, strict=True)
    return np.array([restore(plane, 0 * plane, beam, beam, (cell, cell)) for plane, beam in pairs])


def _farther(lit: Mask, pixels: float) -> Mask:
    return np.asarray(ndimage.distance_transform_edt(~lit) > pixels) if lit.any() else ~lit


def _ratio(found: float, true: float) -> float:
    return float(found / true) if true else math.nan
