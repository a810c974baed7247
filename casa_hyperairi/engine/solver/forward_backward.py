"""One iteration: x <- D(y + step * residual(y)), with y the model carried on by momentum."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from casa_hyperairi.arrays import Cube, Mask, Vector
from casa_hyperairi.engine.measurement.band import Band
from casa_hyperairi.engine.priors.prior import Prior, Step
from casa_hyperairi.engine.priors.schedule import descent
from casa_hyperairi.engine.solver.data_term import DataTerm, norm, robust_rms


@dataclass(frozen=True)
class Stride:
    """How far one iteration goes."""

    momentum: float
    degree: int
    """Of the Chebyshev polynomial; 1 is a plain gradient step."""
    step: Vector
    """The gradient step of degree 1, for every plane of the band."""
    tether: float = 0.0
    """The share by which the result is drawn to the model of the last major cycle."""
    shrinkage: Vector | None = None
    """What is taken off every pixel of each plane, in Jy/pixel."""

    @property
    def gamma(self) -> Vector:
        """The step on weakly measured modes."""
        return self.step * self.degree * (self.degree + 1) / 2


@dataclass(frozen=True)
class Misfit:
    """The residual that an iteration started from, for every plane of the band, in Jy/beam."""

    rms: Vector
    robust_rms: Vector
    peak: Vector
    """The largest magnitude inside the support."""

    @classmethod
    def gather(cls, band: Band, rows: list[tuple[float, float, float]]) -> "Misfit":
        """Join `measure`'s rows from every rank."""
        return cls(*band.gather(value for row in rows for value in row).reshape(-1, 3).T)


def measure(residual: np.ndarray, support: Mask | None) -> tuple[float, float, float]:
    """Return the rms, robust rms and peak of one plane's residual."""
    inside = residual if support is None else residual * support
    peak = max(float(inside.max()), -float(inside.min()))
    return norm(residual) / residual.size**0.5, robust_rms(residual), peak


def forward_backward(
    band: Band,
    data: DataTerm,
    prior: Prior,
    previous: Cube,
    step: Step,
    stride: Stride,
    support: Mask | None,
) -> tuple[Cube, Misfit]:
    """Return the model after `step.model`. The memory of `previous`, the one before, is reused."""
    model, noisy = step.model, previous

    def forward(k: int) -> tuple[float, float, float]:
        ahead = model[k] + stride.momentum * (model[k] - previous[k])
        residual = data.residual(k, ahead)
        scale = 4 / 3 / float(stride.step[band.mine][k])
        noisy[k] = ahead + descent(residual, partial(data.convolve, k), scale, stride.degree)
        if stride.shrinkage is not None:
            noisy[k] -= float(stride.shrinkage[band.mine][k])
        return measure(residual, None if support is None else support[k])

    misfit = Misfit.gather(band, band.map(forward, range(len(model))))
    denoised = prior(noisy, step)
    if stride.tether:
        for plane, anchor in zip(denoised, data.anchor, strict=True):
            plane += stride.tether * (anchor - plane)
    if support is not None:
        denoised *= support
    return denoised, misfit
