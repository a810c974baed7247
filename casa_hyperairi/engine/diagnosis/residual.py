"""Whether a residual is noise, and if it is not, why."""

import math

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.image.sums import norm
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.terms.band import Band

_RMS_SLACK = 0.5
"""How far from 1 the residual rms over the noise may be."""
_UNEXPLAINED = 0.3
"""No calibration that leaves a source to be seen leaves this share of the dirty image's rms."""
_LIMITS = {
    "niter": "Raise niter, or leave it out",
    "nmajor": "Raise nmajor",
    "threshold": "Lower threshold",
    "nsigma": "Lower nsigma",
}


def residual_warning(band: Band, solution: Solution) -> str:
    """Return the warning, or nothing if the residual is like noise. Collective."""
    if not band.anywhere(plane.dirty for plane in band.planes):
        return (
            "The visibilities are all exactly zero, so the image is empty. If they come from the "
            "cross hands, those were never filled: check datacolumn, or change stokes."
        )
    even = [p.operator.whitened(r) for p, r in zip(band.planes, solution.residual, strict=True)]
    pixels = band.gather(image.size for image in even)
    ratios = band.gather(norm(np.atleast_2d(image)) for image in even) / pixels**0.5 / band.rms
    peaks = band.gather(abs(image).max() for image in even) / band.rms
    indices = band.gather((plane.term or plane).index for plane in band.planes).astype(int)
    chance = math.sqrt(2 * math.log(max(pixels.sum(), 1000)))
    # A field of few beams has few independent values, about pixels / L, and so an unsteady rms.
    norms = band.gather(plane.operator.norm for plane in band.planes)
    slack = np.maximum(_RMS_SLACK, 4 * np.sqrt(norms / pixels / 2))
    if (ratios > 1 + slack).any():
        worst = int(ratios.argmax())
        finding = f"its rms is {ratios[worst]:.1f} times the noise in channel {indices[worst]}"
    elif peaks.max() > 1.5 * chance:
        worst = int(peaks.argmax())
        finding = f"it peaks at {peaks[worst]:.0f} times the noise in channel {indices[worst]}, "
        finding += f"where chance gives {chance:.0f}"
    elif np.median(ratios + slack) < 1 and band.anywhere(solution.model):
        return (
            f"The residual is not noise-like: its rms is only {np.median(ratios):.2f} of the "
            "noise, so the model may have fitted noise. Raise noisescale and see what remains."
        )
    else:
        return ""
    return f"The residual is not noise-like: {finding}. {_cause(band, solution, worst, ratios)}"


def _cause(band: Band, solution: Solution, worst: int, ratios: Vector) -> str:
    """Name what the plane `worst` of the band shows."""
    if remedy := _LIMITS.get(solution.stop_reason):
        return f"The run was stopped by {solution.stop_reason} before it fitted the data. {remedy}."
    rows = [_figures(band, solution, k) for k in range(len(band.planes))]
    masked, negative, left = band.gather(np.ravel(rows)).reshape(-1, 3)[worst]
    if masked:
        return "Its peak lies outside the mask. Widen the mask, or leave it out: none is needed."
    if negative:
        return "It is mostly negative, which the model may not be. Use signed=True."
    if left > _UNEXPLAINED and ratios[worst] > 3:
        return (
            f"The model leaves {left:.0%} of the dirty image, so do not use it. The emission may "
            "lie outside the image (raise imsize, or check phasecenter), the data may be "
            "uncalibrated (check datacolumn), or a few baselines may outweigh the rest (use "
            "weighting='briggs', or deconvolver='usara')."
        )
    return (
        "The rest of the data is fitted, so the likely cause is calibration errors, or faint "
        "sources outside the image. Self-calibrate, and treat faint features with care."
    )


def _figures(band: Band, solution: Solution, k: int) -> tuple[bool, bool, float]:
    """Say whether the mask, or the sign, holds my plane `k` back, and what share of it is left."""
    residual, constraint = solution.residual[k], solution.constraint
    allowed = abs(residual[constraint.allows(k, band.shape)]).max(initial=0)
    deepest = np.unravel_index(residual.argmin(), band.shape)
    held = not np.broadcast_to(constraint.may_be_negative(k), band.shape)[deepest]
    negative = held and -residual.min() > 2 * residual.max()
    left = norm(residual) / (norm(band.planes[k].dirty) or 1)
    return bool(abs(residual).max() > 1.5 * allowed), bool(negative), left
