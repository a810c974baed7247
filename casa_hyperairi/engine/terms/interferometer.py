"""What one pointing and a mosaic have in common: visibilities, each seen through one beam."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.communicator import Team
from casa_hyperairi.engine.data.sample import (
    SHORTEST,
    Sample,
    averages,
    cell_weights,
    draw,
    uv_cells,
)
from casa_hyperairi.engine.data.visibilities import Batch, Keep, Visibilities
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.sky import NO_POINTS, Sky
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.meter import advance

DEEPEST = 1e-6
"""The noise is taken to be at least this fraction of the mean amplitude: images are float32."""

Predictor: TypeAlias = Callable[[int, Vector, Vector | None], NDArray[Any]]
"""(pointing, uvw in wavelengths, frequencies if points have a slope) -> a sky's visibilities."""
Weighted: TypeAlias = Callable[[int, Batch], NDArray[Any]]
"""(pointing, batch) -> one value for each visibility. Those to grid have their imaging weights."""


@dataclass(frozen=True)
class Imaging:
    """How every channel is to be imaged."""

    grid: Grid
    use_w: bool = True
    psfcutoff: float = 0.35
    solve: bool = True
    """Whether to prepare a Plane for the solver."""
    insets: bool = False
    """Whether that of a large image may wait, since only a part of it may be solved."""
    team: Team = field(default_factory=Team)


class Interferometer(ABC):
    """The data term of one channel of the output cube. Images are in Jy/beam.

    Every gridding runs on one thread, in batches that are summed in a fixed order, so results are
    the same to the last bit whatever the number of threads or ranks.
    """

    index: int
    grid: Grid
    pointings: Sequence[Visibilities]
    shares: Sequence[float]
    """Each pointing's share of the weights."""
    sumwt: float
    blank: bool
    digest: int
    """A checksum of the data and weights that were read."""
    outside: float
    """The share of the visibilities left out because the cell is too coarse for them."""
    rms: float
    """Of an image of the measured noise."""
    dirty: Image
    beam: Beam | None = None
    plane: Plane | None = None

    @property
    @abstractmethod
    def psf(self) -> Image:
        """Of peak 1. That of a large image can be had only while the visibilities can."""

    @property
    @abstractmethod
    def uv_cell(self) -> Vector:
        """In wavelengths: the distance in u and v over which the field's visibilities change."""

    @abstractmethod
    def _predictor(self, sky: Sky) -> Predictor: ...

    @abstractmethod
    def image(self, values: Weighted, nthreads: int) -> Image:
        """Return the image of some values, normalised as the dirty image is."""

    @abstractmethod
    def _reweighted(self, pointings: Sequence[Visibilities], nthreads: int) -> "Interferometer":
        """Return the term of these views of its pointings, with their own PSF."""

    @abstractmethod
    def _take(self, pointings: Sequence[Visibilities]) -> "Interferometer":
        """Return a copy that holds these views, which have the same weights."""

    @property
    def rounding(self) -> float:
        """The variance that images are taken to have over that of the data's noise.

        It is 1 unless the data have next to no noise, and single precision sets the limit.
        """
        pairs = list(zip(self.shares, self.pointings, strict=True))
        least = DEEPEST * sum(share * view.amplitude for share, view in pairs)
        return max(1.0, least**2 / (sum((share * view.rms) ** 2 for share, view in pairs) or 1))

    def residual(self, model: Image, nthreads: int = 1, points: Points | None = None) -> Image:
        """Return the image of the data less the visibilities of pixels and components."""
        if self.blank or not (model.any() or points):
            return self.dirty.copy()
        predict = self.predictor(Sky(model, points or NO_POINTS))
        return self.image(
            lambda p, batch: (batch.data - predict(p, batch)) * batch.weight, nthreads
        )

    def noise_image(self, rng: np.random.Generator) -> Image:
        """Return the dirty image of one draw of the measured noise."""
        return self.image(lambda _, batch: _noise(batch, rng) * batch.weight, 1)

    def batches(self) -> Iterator[tuple[int, Batch]]:
        """Yield every batch after the number of its pointing. That meters one unit of work."""
        count = sum(map(len, self.pointings))
        for p, view in enumerate(self.pointings):
            for batch in view:
                yield p, batch
                advance(1 / count)

    def compared(self, sky: Sky) -> Iterator[tuple[Batch, NDArray[Any]]]:
        """Yield every batch with a sky's visibilities."""
        predict = self.predictor(sky)
        return ((batch, predict(p, batch)) for p, batch in self.batches())

    def sample(self, model: Image, count: int, points: Points | None = None) -> Sample:
        """Return about `count` visibilities, drawn evenly, and the shortest baselines besides."""
        fraction = count / max(1, sum(visibilities.count for visibilities in self.pointings))
        shortest = max(1, SHORTEST // len(self.pointings))
        drawn = self._joined([[draw(v, fraction, shortest)] for v in self.pointings])
        return self.predicted(drawn, Sky(model, points or NO_POINTS))

    def averages(self, keep: Keep, fineness: float) -> Sample | None:
        """Return those that `keep` chooses, averaged along tracks over that share of a uv cell."""
        parts = [averages(v, keep, fineness * self.uv_cell) for v in self.pointings]
        return self._joined(parts) if any(parts) else None

    def predicted(self, sample: Sample, sky: Sky) -> Sample:
        """Return a sample of these data with a sky's visibilities as its model."""
        predict, model = self._predictor(sky), np.zeros_like(sample.data)
        for p in np.unique(sample.pointing).tolist():
            model[sample.pointing == p] = predict(p, sample.uvw[sample.pointing == p], None)
        return replace(sample, model=model)

    def only(self, keep: Keep, nthreads: int = 1) -> "Interferometer":
        """Return the term of the visibilities that `keep` chooses. It is blank if none are."""
        views = [visibilities.only(keep) for visibilities in self.pointings]
        same = all(new.count == old.count for new, old in zip(views, self.pointings, strict=True))
        return self if same else self._reweighted(views, nthreads)

    def evened(self, nthreads: int = 1) -> "Interferometer":
        """Return the term in which no uv cell weighs much more than the densest quarter's least."""

        def even(view: Visibilities) -> Visibilities:
            cells, density = cell_weights(view, self.uv_cell)
            factors = 1 / (1 + density / np.quantile(density, 0.75))
            return view.reweighted(
                lambda b: factors[cells.searchsorted(uv_cells(b.uvw, self.uv_cell))]
            )

        return self._reweighted([even(view) for view in self.pointings], nthreads)

    def with_data(self, data: Weighted, nthreads: int = 1) -> "Interferometer":
        """Return the term with other values, which needs no new PSF."""
        views = [view.with_data(partial(data, p)) for p, view in enumerate(self.pointings)]
        term = self._take(views)
        term.dirty = term.image(lambda _, batch: batch.data * batch.weight, nthreads)
        term.plane = self.plane and term._own(self.plane)
        return term

    def with_noise(self, factor: float) -> "Interferometer":
        """Return the term whose noise is taken to be so many times as strong."""
        term = self._take([view.with_noise(factor) for view in self.pointings])
        term.rms = self.rms * factor * (term.rounding / self.rounding) ** 0.5
        if self.plane:
            noise = self.plane.noise * term.rms / self.rms
            term.plane = term._own(replace(self.plane, rms=term.rms, noise=noise))
        return term

    def _own(self, plane: Plane) -> Plane:
        """Return a plane with the same weights as these data, made to read them."""
        operator = replace(plane.operator, exact_residual=self.residual)
        return replace(plane, dirty=self.dirty, operator=operator, term=self)

    def predictor(self, sky: Sky) -> Weighted:
        """Return what gives a sky's visibilities for a pointing and a batch of it."""
        predict, sloped = self._predictor(sky), sky.points.slope is not None and len(sky.points)
        return lambda p, batch: predict(p, batch.uvw, batch.frequencies() if sloped else None)

    def _joined(self, parts: Sequence[Sequence[Sample]]) -> Sample:
        return Sample.joined(
            [
                replace(sample, pointing=sample.pointing + p, share=sample.share * self.shares[p])
                for p, samples in enumerate(parts)
                for sample in samples
            ]
        )


def _noise(batch: Batch, rng: np.random.Generator) -> NDArray[Any]:
    draws = rng.standard_normal((len(batch.data), 2)).view(np.complex128)[:, 0]
    return np.asarray(draws * np.sqrt(batch.variance()))
