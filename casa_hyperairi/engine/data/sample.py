"""A few of a plane's visibilities, for questions that images cannot answer."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.data.weighted import WeightedVisibilities

_SHORTEST = 200


@dataclass(frozen=True)
class Sample:
    """Some of a channel's visibilities."""

    uvw: Vector
    """(n, 3) in wavelengths, towards the centre of the image."""
    data: NDArray[np.complex64]
    model: NDArray[np.complex64]
    weight: Vector
    """1 / (measured variance of each of the real and imaginary parts)."""
    cell: tuple[float, float] = (0.0, 0.0)
    """Of the image, in radians, if the sample is of one pointing."""
    share: NDArray[np.float32] | None = None
    """In that case the imaging weights, which add up to 1 over the whole plane."""

    def white_rms(self) -> float:
        """Return the rms in Jy/beam of the residual image if the residuals were independent."""
        assert self.share is not None
        power = np.square(self.share * abs(self.data - self.model), dtype=np.float64).sum()
        return float(np.sqrt(power / 2 / self.share.sum(dtype=np.float64)))

    @property
    def baseline(self) -> Vector:
        """Projected length in wavelengths."""
        return np.asarray(np.hypot(self.uvw[:, 0], self.uvw[:, 1]))


def draw(
    visibilities: WeightedVisibilities, fraction: float, parts: int = 1
) -> tuple[Vector, NDArray[np.complex64], Vector, NDArray[np.float32]]:
    """Return uvw, data, variances and weights of an even draw, and the shortest baselines besides.

    These `visibilities` are one of so many `parts` of a plane.
    """
    rng, drawn, shortest = np.random.default_rng(0), [], max(1, _SHORTEST // parts)
    for index in range(len(visibilities)):
        batch = visibilities.batch(index)
        chosen = rng.random(len(batch.data)) < fraction
        lengths = batch.uvw[:, 0] ** 2 + batch.uvw[:, 1] ** 2
        kept = chosen | _least(lengths, shortest)
        columns = (batch.uvw, batch.data, batch.variance(), batch.weight, chosen, lengths)
        drawn.append([column[kept] for column in columns])
    uvw, data, variance, weight, chosen, lengths = map(np.concatenate, zip(*drawn, strict=True))
    kept = chosen | _least(lengths, shortest)
    return uvw[kept], data[kept], variance[kept], weight[kept]


def _least(lengths: Vector, count: int) -> NDArray[np.bool_]:
    chosen = np.zeros(len(lengths), bool)
    last = min(count, len(lengths)) - 1
    chosen[np.argpartition(lengths, last)[: last + 1]] = True
    return chosen
