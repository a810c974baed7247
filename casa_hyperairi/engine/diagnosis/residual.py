"""Whether a residual is noise, and if it is not, why."""

import numpy as np

from casa_hyperairi.engine.faults.causes import MAIN, causes_in
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.image.sums import chance, norm
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.units import flux_text

_RMS_SLACK = 0.5
"""How far from 1 the residual rms over the noise may be."""
_PEAKED = 1.5
"""Times the highest peak that chance is likely to give."""
_UNEXPLAINED = 0.3
"""A model that leaves this share of the dirty image's rms, for no known reason, is of no use."""
_LIMITS = {
    "niter": "Raise niter, or leave it out",
    "nmajor": "Raise nmajor",
    "threshold": "Lower threshold",
    "nsigma": "Lower nsigma",
}


def residual_warning(band: Band, solution: Solution, kept_bad: float = 0.0) -> str:
    """Return the warning, or nothing if the residual is like noise. Collective.

    `kept_bad` is the share of its variance that comes from bad data.
    """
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
    likely = chance(pixels.sum())
    # A field of few beams has few independent values, about pixels / L, and so an unsteady rms.
    norms = band.gather(plane.operator.norm for plane in band.planes)
    slack = np.maximum(_RMS_SLACK, 4 * np.sqrt(norms / pixels / 2))
    if (ratios > 1 + slack).any():
        worst = int(ratios.argmax())
        rms = flux_text(float(ratios[worst] * band.rms[worst]))
        finding = f"its rms is {ratios[worst]:.1f} times the noise in channel {indices[worst]}, "
        finding += f"so the image's real noise is {rms}/beam against a thermal "
        finding += f"{flux_text(float(band.rms[worst]))}/beam"
    elif peaks.max() > _PEAKED * likely:
        worst = int(peaks.argmax())
        finding = f"it peaks at {peaks[worst]:.0f} times the noise in channel {indices[worst]}, "
        finding += f"where chance gives {likely:.0f}"
    elif np.median(ratios + slack) < 1 and band.anywhere(solution.model):
        return (
            f"The residual is not noise-like: its rms is only {np.median(ratios):.2f} of the "
            "noise, so the model may have fitted noise. Raise noisescale and see what remains."
        )
    else:
        return ""
    cause = _cause(band, solution, worst, kept_bad)
    return f"The residual is not noise-like: {finding}. {cause}"


def _cause(band: Band, solution: Solution, worst: int, kept_bad: float) -> str:
    """Name what the plane `worst` of the band shows."""
    if remedy := _LIMITS.get(solution.stop_reason):
        return f"The run was stopped by {solution.stop_reason} before it fitted the data. {remedy}."
    rows = [_figures(band, solution, k) for k in range(len(band.planes))]
    masked, negative, left = band.gather(np.ravel(rows)).reshape(-1, 3)[worst]
    if masked:
        return "Its peak lies outside the mask. Widen the mask, or leave it out: none is needed."
    if kept_bad > MAIN:
        return f"Bad data make up {kept_bad:.0%} of its variance. Use baddata='drop'."
    causes = causes_in(band, worst, SkyCube(solution.model, solution.components).plane)
    if causes and causes.varies:
        return (
            f"The source at pixel {list(causes.pixel)} varies in time, by "
            f"{flux_text(causes.swing)} rms, which would explain {causes.variation:.0%} of the "
            "excess. A drift of the whole flux scale looks the same. Image shorter spans of time."
        )
    if causes and causes.gains > MAIN:
        return (
            f"Errors in the antennas' gains would explain {causes.gains:.0%} of the excess, and a "
            f"change in the brightest source {causes.variation:.0%}. Try selfcal='auto', and treat "
            "faint features with care."
        )
    if negative:
        return "It is mostly negative, which the model may not be. Use signed=True."
    unknown = "The cause is not known"
    if causes:
        unknown += f": antenna gains would explain {causes.gains:.0%} of the excess, and a change "
        unknown += f"in the brightest source {causes.variation:.0%}"
    # If hidden baselines have chosen so shallow a model, what it leaves is not sky.
    chosen = solution.validation and solution.validation.basis == "hidden"
    if left > _UNEXPLAINED and not chosen and solution.stop_reason == "unfitted":
        return (
            f"{unknown}. The model leaves {left:.0%} of the dirty image, so do not use it. Check "
            "imsize, phasecenter, pblimit and datacolumn."
        )
    return f"{unknown}. Treat faint features with care."


def _figures(band: Band, solution: Solution, k: int) -> tuple[bool, bool, float]:
    """Say whether the mask, or the sign, holds my plane `k` back, and what share of it is left."""
    residual, constraint = solution.residual[k], solution.constraint
    allowed = abs(residual[constraint.allows(k, band.shape)]).max(initial=0)
    deepest = np.unravel_index(residual.argmin(), band.shape)
    held = not np.broadcast_to(constraint.may_be_negative(k), band.shape)[deepest]
    negative = held and -residual.min() > 2 * residual.max()
    left = norm(residual) / (norm(band.planes[k].dirty) or 1)
    return bool(abs(residual).max() > 1.5 * allowed), bool(negative), left
