"""The figures that a summary gives for each plane."""

import math
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.image.beam import Beam

ARCSEC = math.radians(1 / 3600)


def plane_figures(
    model: Image, residual: Image | None, beam: Beam | None, sumwt: float, noise: float, rms: float
) -> dict[str, Any]:
    """Return plain numbers, which are NaN for a plane without weight. The beam is in arcseconds."""
    figures = {"flux": model.sum(dtype=float), "noise": noise, "rms": rms}
    figures |= {"residual_rms": math.nan, "residual_peak": math.nan}
    if residual is not None:
        figures["residual_rms"] = np.sqrt(np.square(residual, dtype=float).mean())
        figures["residual_peak"] = np.abs(residual).max()
    shape = [math.nan] * 3
    if beam is not None:
        shape = [beam.major / ARCSEC, beam.minor / ARCSEC, math.degrees(beam.angle)]
    return {key: math.nan if sumwt == 0 else float(value) for key, value in figures.items()} | {
        "sumwt": float(sumwt),
        "beams": [float(part) for part in shape],
    }
