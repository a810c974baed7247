"""Two imagers' products brought to one beam, a plane at a time, and the figures they give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.casa.images.files import common_beam
from casa_hyperairi.comparison.contender import Contender
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.restoration import encloses

_DETECTION = 10
"""The index is fitted where the band's mean is this many times the rms of its residual."""


@dataclass(frozen=True)
class View:
    """One imager's result over the whole band."""

    name: str
    image: Image
    """The weighted mean of the restored planes, in Jy per common beam."""
    residual: Image
    """The weighted mean of the residual planes, in Jy per the imager's own beam."""
    alpha: Image
    """Fitted to the planes at the common beam; NaN where it cannot be."""
    fluxes: Vector
    """Of the model, in Jy, for each plane."""

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.nanmean(np.square(self.residual, dtype=np.float64))))

    def figures(self, weights: Image) -> dict[str, Any]:
        """Return the comparison's numbers. `weights` say how much each pixel's index counts."""
        peak = float(self.image.flat[np.nanargmax(abs(self.image))])
        fitted = np.isfinite(self.alpha) & (weights > 0)
        alpha = np.average(self.alpha[fitted], weights=weights[fitted]) if fitted.any() else np.nan
        return {
            "flux": float(self.fluxes.mean()),
            "spectrum": self.fluxes.tolist(),
            "peak": peak,
            "residual_rms": self.rms,
            "dynamic_range": abs(peak) / self.rms if self.rms else math.inf,
            "alpha": float(alpha),
        }


def enclosing_beam(contenders: Sequence[Contender]) -> Beam:
    """Return a beam that every plane of every contender can be smoothed to."""
    beams = list({term.beam: None for contender in contenders for term in contender.terms})
    beam = common_beam(beams)
    # CASA's answer may fall short by a rounding error, and smoothing would then be skipped.
    while not all(encloses(beam, other) for other in beams):
        beam = replace(beam, major=1.002 * beam.major, minor=1.002 * beam.minor)
    return beam


def common_views(contenders: Sequence[Contender], frequencies: Vector, beam: Beam) -> list[View]:
    """Return each contender's view, with the index kept only where all of them are bright.

    The first contender's terms are the planes, and its weights average the band for all.
    """
    weights = contenders[0].residual_mix
    views = [_view(contender, frequencies, weights, beam) for contender in contenders]
    bright: Mask = np.logical_and.reduce(
        [abs(view.image) > _DETECTION * view.rms for view in views]
    )
    return [replace(view, alpha=np.where(bright, view.alpha, np.float32("nan"))) for view in views]


def _view(contender: Contender, frequencies: Vector, weights: Vector, beam: Beam) -> View:
    residual = contender.band_residual()
    mean, alpha = np.zeros_like(residual), np.full_like(residual, np.nan)
    lever = np.log(frequencies) - np.log(frequencies).mean()
    if contender.has_spectrum:
        alpha[:], lever = 0, lever / (lever @ lever)
    for plane in range(len(frequencies)):
        image = contender.restored(plane, beam)
        if plane == 0:
            sign = np.sign(image)  # A spectrum that changes its sign has no index.
        mean += np.float32(weights[plane]) * image
        alpha += np.float32(lever[plane]) * np.log(np.where(sign * image > 0, abs(image), np.nan))
    fluxes = [contender.model(plane).sum(dtype=np.float64) for plane in range(len(frequencies))]
    return View(contender.name, mean, residual, alpha, np.array(fluxes))
