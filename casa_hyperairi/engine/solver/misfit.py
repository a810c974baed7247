"""The size of a residual."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.image.sums import norm, robust_rms
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.terms.band import Band


@dataclass(frozen=True)
class Misfit:
    """Figures of a residual for every plane of the band, in Jy/beam."""

    rms: Vector
    robust_rms: Vector
    peak: Vector
    """The largest magnitude inside the support."""

    @classmethod
    def gather(cls, band: Band, rows: Iterable[tuple[float, float, float]]) -> "Misfit":
        """Join `measure`'s rows from every rank."""
        return cls(*band.gather(value for row in rows for value in row).reshape(-1, 3).T)

    @classmethod
    def of(cls, band: Band, constraint: Constraint, residual: Iterable[Image]) -> "Misfit":
        return cls.gather(band, (measure(band, constraint, *pair) for pair in enumerate(residual)))


def measure(
    band: Band, constraint: Constraint, k: int, residual: Image
) -> tuple[float, float, float]:
    """Return the rms, robust rms and peak of the residual of my plane `k`."""
    inside = residual if constraint.support is None else residual * constraint.support[k]
    peak = max(float(inside.max()), -float(inside.min()))
    even = band.planes[k].operator.whitened(residual)
    return norm(np.atleast_2d(even)) / even.size**0.5, robust_rms(even), peak
