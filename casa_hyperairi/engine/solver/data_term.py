"""The data term: PSF convolution, kept honest by major cycles through the visibilities."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.image.components import Components, inside
from casa_hyperairi.engine.image.squares import cut_out
from casa_hyperairi.engine.image.sums import norm
from casa_hyperairi.engine.solver.sources.sources import Sources, spectral_slopes
from casa_hyperairi.engine.solver.thin_cube import ThinCube
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.convolution import KEPT
from casa_hyperairi.meter import metered
from casa_hyperairi.stopwatch import Stopwatch

Value = TypeVar("Value")

FIRST_CYCLE = 12
"""The iteration of the first major cycle, which measures how wrong convolution is."""
FIRST_WIDE_CYCLE = 3
"""The same in a wide field, where the sidelobes that convolution misses soon grow false flux."""
SPACING = 6
"""The fewest iterations between major cycles."""
_PSF_REACH = 32
"""Pixels. The fits of points and cores need no more of the PSF."""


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
    """Gives residuals as `target - convolve(model + sources)`.

    Convolution is exact only without w. A major cycle moves `target` so that the residual is
    exact for the model of the moment, the `anchor`, and nearly so for models close to it.
    """

    def __init__(self, band: Band, stopwatch: Stopwatch, sources: Sources | None = None) -> None:
        self.band = band
        self.stopwatch = stopwatch
        self.target = band.zeros()
        for target, plane in zip(self.target, band.planes, strict=True):
            target[:] = plane.dirty
        self.anchor = ThinCube(band.zeros())
        self.anchored_sources = Sources.of(Components.none(len(band.planes)), band)
        self.sources = self.anchored_sources if sources is None else sources
        self.cycles = Cycles()
        self._slopes: Vector | None = None
        self._cache: dict[Hashable, Any] = {}
        self.wide = bool(band.gather(plane.operator.wide for plane in band.planes).any())
        self.rough = bool(
            band.gather(p.operator.apply is p.operator.rough for p in band.planes).any()
        )
        """Some plane has no better convolution than the rough one."""
        self._first_cycle = FIRST_WIDE_CYCLE if self.wide else FIRST_CYCLE

    def convolve(self, k: int, model: Image) -> Image:
        """Return the dirty image of a model of my plane `k`."""
        with self.stopwatch("fft"):
            return self.band.planes[k].operator.apply(model, self.band.threads_per_plane)

    def residual(self, k: int, model: Image) -> Image:
        """Return the approximate residual of my plane `k`."""
        whole = self.sources.whole(k, model)
        if not whole.any():
            return np.asarray(self.target[k].copy())
        blurred = self.convolve(k, whole)
        return np.asarray(np.subtract(self.target[k], blurred, out=blurred))

    def psf(self, k: int, reach: int | None = None) -> Vector:
        """Return the PSF of my plane `k` out to `reach` pixels: by default, as far as is known."""
        operator = self.band.planes[k].operator
        if operator.convolution and operator.rough:
            return np.asarray(operator.convolution.psf(reach or KEPT))
        point, observed = np.zeros(self.band.shape, "f"), operator.observed
        centre, known = np.array(point.shape) // 2, (min(point.shape) - 1) // 2
        if observed is not None:
            depth = ndimage.distance_transform_cdt(np.pad(observed, 1))[1:-1, 1:-1]
            centre = np.array(np.unravel_index(depth.argmax(), point.shape))
            known = max(0, int(depth.max()) - 1)
        point[tuple(centre)] = 1
        psf = cut_out(self.convolve(k, point), centre[None], known if reach is None else reach)[0]
        return np.asarray((psf + psf[::-1, ::-1]) / 2)

    def local_psf(self, k: int, reach: int) -> Vector:
        """Return the same for a reach of at most 32 pixels, which is kept."""
        near = slice(_PSF_REACH - reach, _PSF_REACH + reach + 1)
        return self.cached(("psf", k), lambda: self.psf(k, _PSF_REACH))[near, near]

    def cached(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return something that depends on the operators alone, making it once."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]  # type: ignore[no-any-return]

    def forget(self, key: Hashable) -> None:
        """Free what `cached` has made."""
        self._cache.pop(key, None)

    def exact_residual(self, model: Cube) -> Cube:
        """Return the residual through the visibilities. Collective."""
        residual, self._slopes = self.band.zeros(), spectral_slopes(self.band, self.sources.flux)

        def fill(k: int) -> None:
            residual[k] = self.exact_plane(k, model[k])

        with self.stopwatch("major cycles"), metered("Predicting", len(model)):
            self.band.map(fill, range(len(model)))
        return residual

    def exact_plane(self, k: int, model: Image) -> Image:
        """Return one plane of the last `exact_residual` again, for other pixels."""
        pixels, points = self.sources.with_cores(k, model), self.sources.points(k)
        if self._slopes is not None:
            points = replace(points, slope=self._slopes[k])
        return self.band.planes[k].operator.exact_residual(
            pixels, self.band.threads_per_plane, points
        )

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
        self.anchor, self.anchored_sources = ThinCube(model), self.sources
        sensitivity = rates.tolist() if moved.any() else self.cycles.sensitivity
        self.cycles = Cycles(self.cycles.count + 1, iteration, sensitivity)

    def major_cycle(self, model: Cube, iteration: int) -> Correction:
        correction = self.compare(model)
        self.anchor_at(model, correction, iteration)
        return correction

    def anchor_again(self) -> None:
        """Make `target` suit this convolution, if it was made with another."""
        now, self.sources = self.sources, self.anchored_sources
        self.major_cycle(self.anchor.dense(), self.cycles.iteration)
        self.sources = now

    def stale(self, model: Cube, iteration: int, allowed: Vector, urgent: bool = False) -> bool:
        """Say whether the disagreement has probably grown beyond `allowed`.

        Unless it is `urgent`, that is only asked every few iterations.
        """
        since = iteration - self.cycles.iteration
        if self.cycles.sensitivity is None:
            return since >= self._first_cycle
        if (since % SPACING and not urgent) or not since:
            return False
        return bool((self._distance(model) * self.cycles.sensitivity > allowed).any())

    def is_exact_for(self, model: Cube) -> bool:
        """Say whether convolution probably errs by far less than the noise for this model."""
        if self.cycles.sensitivity is None:
            return False
        return bool((self._distance(model) * self.cycles.sensitivity < 0.1).all())

    def _distance(self, model: Cube) -> Vector:
        return self.band.gather(norm(self.change(k, image)) for k, image in enumerate(model))

    def change(self, k: int, model: Image) -> Image:
        """Return how the sky of my plane `k` differs from that of the last major cycle."""
        return self.sources.whole(k, model) - self.anchored_sources.whole(k, self.anchor[k])

    def sources_size(self) -> tuple[float, float]:
        """Return the flux and the sum of squares of the sources inside the image, as means over
        planes. Collective."""
        sources = self.sources
        if not sources:
            return 0.0, 0.0
        points = sources.flux[:, inside(sources.positions, self.band.shape)]
        rows = (np.append(*pair) for pair in zip(points, sources.cores, strict=True))
        sums = self.band.gather(np.ravel([(row.sum(), (row**2).sum()) for row in rows]))
        flux, squares = sums.reshape(-1, 2).mean(axis=0)
        return float(flux), float(squares)
