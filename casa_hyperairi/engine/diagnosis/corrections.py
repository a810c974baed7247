"""What was done to the data by self-calibration, or for a source that varies."""

from typing import Any

import numpy as np

from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.calibration.light_curve import LightCurve
from casa_hyperairi.engine.image.figures import ARCSEC
from casa_hyperairi.engine.solver.outcome import Correction
from casa_hyperairi.units import flux_text


def correction_warning(correction: Correction | None, asked: bool) -> str:
    """`asked` is whether self-calibration was."""
    if isinstance(correction, LightCurve):
        low, high = 1 + correction.swings[[correction.swings.argmin(), correction.swings.argmax()]]
        flux, pixel = float(correction.flux.mean()), np.rint(correction.position).astype(int)
        return (
            f"The brightest source varies in time, from {flux_text(low * flux)} to "
            f"{flux_text(high * flux)} at pixel {pixel.tolist()}. The images show its mean, with "
            "the variation taken from the data. A drift of the whole flux scale looks the same."
        )
    if asked and correction is None:
        return (
            "Self-calibration changed nothing, since no gains predicted hidden baselines better "
            "than none. The data are well calibrated, or have too little signal or under six "
            "antennas."
        )
    return ""


def gains_summary(gains: Correction | None) -> dict[str, Any] | None:
    """Return the sizes of the gains in degrees and as shares, and what they did to the sky."""
    if not isinstance(gains, Gains):
        return None
    phases = np.angle(np.exp(1j * gains.phase))
    return {
        "phase_rms": float(np.degrees(np.sqrt(np.mean(phases**2)))),
        "amplitude_rms": float(np.log(gains.amplitude).std()),
        "flux_scale": float(np.mean(gains.amplitude**-2.0)),
        "drift_arcsec": gains.drift / ARCSEC,
    }
