"""The data term: PSF convolution, kept honest by major cycles through the visibilities."""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.measurement.band import Band
from casa_hyperairi.engine.solver.overshoot import share_to_keep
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
    """What one major cycle found. Vectors span the band."""

    residual: Cube
    """The exact one."""
    disagreement: Vector
    """How far convolution was from it, over the noise."""
    error: Vector
    """The same as an rms in Jy/beam."""
    overshoot: Vector
    """The exact operator's response to the model's change, over that of convolution."""


class DataTerm:
    """Gives residuals as `target - convolve(model)`.

    Convolution is exact only without w. A major cycle moves `target` so that the residual is
    exact for the model of the moment, the `anchor`, and nearly so for models close to it.
    """

    def __init__(self, band: Band, stopwatch: Stopwatch) -> None:
        self._band = band
        self._stopwatch = stopwatch
        self.target = band.zeros()
        for target, plane in zip(self.target, band.planes, strict=True):
            target[:] = plane.dirty
        self.anchor = band.zeros()
        self.cycles = Cycles()
        self.wide = bool(band.gather(plane.wide for plane in band.planes).any())
        self._first_cycle = FIRST_WIDE_CYCLE if self.wide else FIRST_CYCLE

    def convolve(self, k: int, model: Image) -> Image:
        """Return the dirty image of a model of my plane `k`."""
        with self._stopwatch("fft"):
            return self._band.planes[k].convolve(model, self._band.threads_per_plane)

    def residual(self, k: int, model: Image) -> Image:
        """Return the approximate residual of my plane `k`."""
        return np.asarray(self.target[k] - self.convolve(k, model))

    def exact_residual(self, model: Cube) -> Cube:
        """Return the residual through the visibilities."""
        band, residual = self._band, self._band.zeros()

        def fill(k: int) -> None:
            residual[k] = band.planes[k].exact_residual(model[k], band.threads_per_plane)

        band.map(fill, range(len(model)))
        return residual

    def major_cycle(self, model: Cube, iteration: int, guarded: bool = False) -> Correction:
        """Anchor at `model`. If `guarded`, planes of it that overshot are first taken back."""
        residual = self.exact_residual(model)

        def correct(k: int) -> tuple[float, float, float]:
            error = residual[k] - self.residual(k, model[k])
            overshoot = self._overshoot(k, model[k], error) if guarded else 1.0
            if (share := share_to_keep(overshoot)) < 1:
                # The error is linear in the change, so the residual stays exact.
                model[k] = (1 - share) * self.anchor[k] + share * model[k]
                error *= share
                residual[k] = self.residual(k, model[k]) + error
            self.target[k] += error
            return float(error.std()), float(abs(error).max()), overshoot

        rows = self._band.map(correct, range(len(model)))
        error, peak, overshoot = self._band.gather(np.ravel(rows)).reshape(-1, 3).T
        # An error of w gathers round bright sources, where the rms alone would miss it.
        disagreement = np.maximum(3 * error, peak / 2) / self._band.rms
        moved = self._distance(model)
        rates = np.divide(disagreement, moved, out=np.zeros_like(moved), where=moved > 0)
        self.anchor[:] = model
        sensitivity = rates.tolist() if moved.any() else self.cycles.sensitivity
        self.cycles = Cycles(self.cycles.count + 1, iteration, sensitivity)
        return Correction(residual, disagreement, error, overshoot)

    def _overshoot(self, k: int, model: Image, error: Image) -> float:
        change = model - self.anchor[k]
        expected = dot(change, self.convolve(k, change))
        return 1 - dot(change, error) / expected if expected > 0 else 1.0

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
        return self._band.gather(norm(now - then) for now, then in pairs)


def norm(image: Image) -> float:
    """Return the L2 norm."""
    return float(np.sqrt(dot(image, image)))


def dot(first: Image, second: Image) -> float:
    """Sum products in double precision, and in an order that no thread count sets."""
    return float(np.einsum("ij,ij->", first, second, dtype=np.float64))


def robust_rms(image: Image) -> float:
    """Return the rms that the median absolute deviation implies, from a few thousand pixels."""
    stride = max(1, int(np.sqrt(image.size) / 50))
    sample = image[::stride, ::stride]
    return 1.4826 * float(np.median(abs(sample - np.median(sample))))
