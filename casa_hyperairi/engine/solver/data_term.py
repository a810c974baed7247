"""The data term: PSF convolution, kept honest by major cycles through the visibilities."""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.measurement.band import Band
from casa_hyperairi.engine.measurement.sums import norm
from casa_hyperairi.stopwatch import Stopwatch

FIRST_CYCLE = 12
"""The iteration of the first major cycle, which measures how wrong convolution is."""
FIRST_WIDE_CYCLE = 3
"""The same in a wide field, where the sidelobes that convolution misses soon grow false flux."""
SPACING = 6
"""The fewest iterations between major cycles."""


@dataclass
class Cycles:
    """What the major cycles so far have shown."""

    count: int = 0
    iteration: int = 0
    """When the last one was."""
    sensitivity: list[float] | None = None
    """For each plane of the band, the disagreement that a unit change of the model brought."""


@dataclass(frozen=True)
class Correction:
    """What one major cycle found."""

    band: Band
    residual: Cube
    """The exact one."""
    error: Cube
    """It, less the one by convolution."""

    def disagreement(self) -> Vector:
        """Return how far convolution was off in every plane, over the noise. Collective."""
        # An error of w gathers round bright sources, where the rms alone would miss it.
        sizes = (max(3 * float(plane.std()), float(abs(plane).max()) / 2) for plane in self.error)
        return self.band.gather(sizes) / self.band.rms

    def excess(self, allowed: Vector) -> float:
        """Return the largest disagreement over that which is allowed. Collective."""
        return float(np.max(self.disagreement() / allowed))


class DataTerm:
    """Gives residuals as `target - convolve(model)`.

    Convolution is exact only without w. A major cycle moves `target` so that the residual is
    exact for the model of the moment, the `anchor`, and nearly so for models close to it.
    """

    def __init__(self, band: Band, stopwatch: Stopwatch) -> None:
        self.band = band
        self._stopwatch = stopwatch
        self.target = band.zeros()
        for target, plane in zip(self.target, band.planes, strict=True):
            target[:] = plane.dirty
        self.anchor = band.zeros()
        self.cycles = Cycles()
        self.wide = bool(band.gather(plane.operator.wide for plane in band.planes).any())
        self._first_cycle = FIRST_WIDE_CYCLE if self.wide else FIRST_CYCLE

    def convolve(self, k: int, model: Image) -> Image:
        """Return the dirty image of a model of my plane `k`."""
        with self._stopwatch("fft"):
            return self.band.planes[k].operator.apply(model, self.band.threads_per_plane)

    def residual(self, k: int, model: Image) -> Image:
        """Return the approximate residual of my plane `k`."""
        return np.asarray(self.target[k] - self.convolve(k, model))

    def exact_residual(self, model: Cube) -> Cube:
        """Return the residual through the visibilities."""
        band, residual = self.band, self.band.zeros()

        def fill(k: int) -> None:
            exact = band.planes[k].operator.exact_residual
            residual[k] = exact(model[k], band.threads_per_plane, None)

        band.map(fill, range(len(model)))
        return residual

    def compare(self, model: Cube) -> Correction:
        """Find the exact residual, and how far convolution is from it."""
        residual, error = self.exact_residual(model), self.band.zeros()

        def fill(k: int) -> None:
            error[k] = residual[k] - self.residual(k, model[k])

        self.band.map(fill, range(len(model)))
        return Correction(self.band, residual, error)

    def anchor_at(self, model: Cube, correction: Correction, iteration: int) -> None:
        """Make the residual exact for `model`, which ends a major cycle."""
        self.target += correction.error
        disagreement, moved = correction.disagreement(), self._distance(model)
        rates = np.divide(disagreement, moved, out=np.zeros_like(moved), where=moved > 0)
        self.anchor[:] = model
        sensitivity = rates.tolist() if moved.any() else self.cycles.sensitivity
        self.cycles = Cycles(self.cycles.count + 1, iteration, sensitivity)

    def major_cycle(self, model: Cube, iteration: int) -> Correction:
        correction = self.compare(model)
        self.anchor_at(model, correction, iteration)
        return correction

    def stale(self, model: Cube, iteration: int, allowed: Vector) -> bool:
        """Say whether the disagreement has probably grown beyond `allowed`."""
        since = iteration - self.cycles.iteration
        if self.cycles.sensitivity is None:
            return since >= self._first_cycle
        if since % SPACING or not since:
            return False
        return bool((self._distance(model) * self.cycles.sensitivity > allowed).any())

    def _distance(self, model: Cube) -> Vector:
        pairs = zip(model, self.anchor, strict=True)
        return self.band.gather(norm(now - then) for now, then in pairs)
