"""From one output channel's visibilities to its dirty image, PSF, beam, noise and Plane."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.data.sample import Sample, draw
from casa_hyperairi.engine.data.store import Stored
from casa_hyperairi.engine.data.weighted import WeightedBatch, WeightedVisibilities
from casa_hyperairi.engine.image.beam import Beam, fit_beam
from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.image.operator import LIGHT_SPEED, OffsetOperator, Operator
from casa_hyperairi.engine.terms.convolution import (
    ROUGH_FROM,
    Convolution,
    PsfConvolution,
    RoughConvolution,
)
from casa_hyperairi.engine.terms.norm import Eigenvalue, top_eigenvalue
from casa_hyperairi.engine.terms.normal import NormalOperator
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.engine.terms.smearing import is_smeared, smeared_psf

__all__ = ["Channel", "Imaging", "Sample"]

Item = TypeVar("Item")
Result = TypeVar("Result")
_Task: TypeAlias = Callable[[int], Image]
"""Makes an image with so many threads."""

_IN_WAVELENGTHS = np.array([LIGHT_SPEED])
_COARSEST, _FINEST = 1e-4, 1e-7
_ROUGH = 1e-3
"""The accuracy of a PSF that is only a guide."""
_ERROR_OVER_NOISE = 0.1
DEEPEST = 1e-6
"""The noise is taken to be at least this fraction of the mean amplitude: images are float32."""
INSETS_FROM = 10**6
"""Pixels. An inset also costs three more griddings, which many visibilities make too dear."""
_LARGE = 2**19
"""Pixels from which it pays to see which of them are lit."""
_DIRECT = 10
"""Terms of a direct sum that cost as much as degridding does for each pixel."""
_PSF_W_PHASE = 0.02
"""Radians, rms at the corner, from which the w-term shows in the PSF."""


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


class Channel:
    """One channel of the output cube. Images are in Jy/beam.

    Every gridding runs on one thread, in batches that are summed in a fixed order, so results are
    the same to the last bit whatever the number of threads or ranks.
    """

    def __init__(
        self, index: int, visibilities: WeightedVisibilities, imaging: Imaging, nthreads: int = 1
    ) -> None:
        self.index = index
        self.sumwt = visibilities.sumwt
        self.blank = self.sumwt == 0
        self.digest = visibilities.digest
        """A checksum of the data and weights that were read."""
        self.outside = visibilities.outside
        """The share of the visibilities left out because the cell is too coarse for them."""
        self.rms = max(visibilities.rms, DEEPEST * visibilities.amplitude)
        """Of an image of the measured noise."""
        self.beam: Beam | None = None
        self.plane: Plane | None = None
        self.dirty: Image = np.zeros(imaging.grid.shape, np.float32)
        self._psf: Stored = partial(np.zeros, imaging.grid.shape, np.float32)
        self._visibilities, self._imaging = visibilities, imaging
        self._wide = imaging.use_w and is_smeared(imaging.grid, visibilities.rms_w)
        if not self.blank:
            self._make_images(nthreads)

    @property
    def psf(self) -> Image:
        """Of peak 1. That of a large image can be had only while the visibilities can."""
        return self._psf()

    def residual(self, model: Image, nthreads: int = 1, points: Points | None = None) -> Image:
        """Return the image of the data less the visibilities of pixels and components."""
        if self.blank or not (model.any() or points):
            return self.dirty.copy()

        def grid_batch(batch: WeightedBatch) -> NDArray[Any]:
            detuning = batch.detuning() if points and points.slope is not None else None
            left = (batch.data - self._predict(model, batch.uvw, points, detuning)) * batch.weight
            # What is left is fainter than the data, so it needs less accuracy.
            return _grid(self._operator(float(np.abs(left).sum()) / batch.share), batch, left)

        return self._sum(grid_batch, nthreads)

    def noise_image(self, rng: np.random.Generator) -> Image:
        """Return the dirty image of one draw of the measured noise."""

        def grid_batch(batch: WeightedBatch) -> NDArray[Any]:
            draw = rng.standard_normal((len(batch.data), 2)).view(np.complex128)[:, 0]
            return _grid(self._operator(0), batch, draw * batch.weight * np.sqrt(batch.variance()))

        return self._sum(grid_batch, 1)

    def sample(self, model: Image, count: int, points: Points | None = None) -> Sample:
        """Return about `count` visibilities, drawn evenly, and the shortest baselines besides."""
        uvw, data, variance, share = draw(
            self._visibilities, count / max(1, self._visibilities.count)
        )
        predicted = self._predict(model, uvw, points).astype(np.complex64)
        return Sample(uvw, data, predicted, 1 / variance, self._imaging.grid.cell, share)

    def _make_images(self, nthreads: int) -> None:
        imaging, grid = self._imaging, self._imaging.grid
        operator = self._operator(self._visibilities.amplitude)
        w_phase = 2 * math.pi * grid.depth * self._visibilities.rms_w
        curved = imaging.use_w and w_phase > _PSF_W_PHASE
        pixels = math.prod(grid.shape)
        later = imaging.insets and pixels >= max(INSETS_FROM, self._visibilities.count / 2)
        tasks: dict[str, _Task] = {
            "dirty": partial(self._sum, lambda b: _grid(operator, b, b.data * b.weight))
        }
        tasks |= self._kernels() if imaging.solve and not later else {}
        if curved or "flat" not in tasks:
            exact = self._operator(0) if curved else replace(operator, use_w=False)
            tasks["psf"] = partial(self._sum, lambda b: _grid(exact, b, b.weight))
        images = self._run(tasks, nthreads)
        if "psf" not in images:
            x, y = np.subtract(grid.doubled().reference_pixel, grid.reference_pixel)
            images["psf"] = images["flat"][x : x + grid.shape[0], y : y + grid.shape[1]]
        self.dirty, psf = images["dirty"], images["psf"] / images["psf"][grid.reference_pixel]
        self.beam = fit_beam(psf, grid, imaging.psfcutoff)
        waits = imaging.solve and pixels >= INSETS_FROM
        self._psf = self._visibilities.store.park(psf) if waits else lambda: psf
        if imaging.solve:
            self.plane = self._unprepared() if later else self._prepared(images, nthreads)

    def _kernels(self) -> dict[str, _Task]:
        """Return what makes the PSFs of twice the field, which only the solver needs."""
        accuracy = accuracy_for(self.rms, self._visibilities.amplitude)
        flat = Operator(self._imaging.grid.doubled(), accuracy, use_w=False)
        tasks: dict[str, _Task] = {"flat": partial(self._kernel, flat, lambda b: b.weight)}
        return tasks if self._visibilities.optimal else tasks | {"noise": self._noise_kernel}

    def _run(self, tasks: dict[str, _Task], nthreads: int) -> dict[str, Image]:
        # With too few batches for the threads, they take an image each.
        apart = max(1, nthreads // len(self._visibilities))
        made = in_order(lambda task: task(nthreads // apart), list(tasks.values()), apart)
        return dict(zip(tasks, made, strict=True))

    def _kernel(
        self,
        flat: Operator,
        weights: Callable[[WeightedBatch], NDArray[Any]],
        nthreads: int,
    ) -> Image:
        """Return the PSF of these weights to convolve with: smeared, if the field is wide."""
        grid = self._imaging.grid

        def grid_batch(batch: WeightedBatch) -> NDArray[Any]:
            values = weights(batch)
            if not self._wide:
                return _grid(flat, batch, values)

            def psf_of(rows: Mask, part: Grid) -> Image:
                rough = Operator(part, _ROUGH, use_w=False)
                return rough.image(values[rows, None], batch.uvw[rows], _IN_WAVELENGTHS)

            return smeared_psf(grid, batch.uvw[:, 2], psf_of)

        return self._sum(grid_batch, nthreads)

    def _unprepared(self) -> Plane:
        def apply(model: Image, nthreads: int = 1) -> Image:
            return self.dirty - self.residual(model, nthreads)

        assert self.beam is not None
        cell = self._imaging.grid.cell
        return Plane(
            index=self.index,
            frequency=self._visibilities.frequency,
            dirty=self.dirty,
            operator=NormalOperator(
                apply, self.residual, math.nan, wide=self._wide, sample=self.sample
            ),
            noise=math.nan,
            rms=self.rms,
            beam_pixels=math.sqrt(self.beam.major * self.beam.minor / (cell[0] * cell[1])),
            prepare=self._prepare,
        )

    def _prepare(self, inset: Inset, nthreads: int) -> Plane:
        if inset.whole:
            return self._prepared(self._run(self._kernels(), nthreads), nthreads)
        field, use_w = self._imaging.grid, self._imaging.use_w
        centre = OffsetOperator(inset.grid(field), _FINEST, inset.offset(field))
        imaging = replace(self._imaging, grid=centre.grid, insets=False)
        plane = Channel(
            self.index, self._visibilities.about(centre, use_w), imaging, nthreads
        ).plane
        assert plane is not None
        return plane

    def _prepared(self, kernels: dict[str, Image], nthreads: int) -> Plane:
        plane, psf = self._unprepared(), kernels["flat"]
        shape = self._imaging.grid.shape
        # In a wide field the far sidelobes are wrong in any case, and major cycles mend them.
        if self._wide and min(shape) >= ROUGH_FROM:
            convolve: Convolution = (rough := RoughConvolution(psf, shape))
            norm = Eigenvalue(*[float(rough.transfer.max())] * 2)
        else:
            convolve = PsfConvolution(psf, shape, nthreads)
            norm = top_eigenvalue(convolve, psf, 0.04 if convolve.rough else 0.01, nthreads)
        noise_norm = _noise_norm(kernels.get("noise"), convolve, norm.estimate)
        margin = norm.bound / norm.estimate
        return replace(
            plane,
            operator=replace(plane.operator, apply=convolve, norm=norm.bound, margin=margin),
            noise=self.rms * math.sqrt(noise_norm) / norm.estimate,
            prepare=None,
        )

    def _noise_kernel(self, nthreads: int) -> Image:
        """Return the correlation of the dirty image's noise."""
        grid, rms = self._imaging.grid, self._visibilities.rms
        flat = Operator(grid.doubled(), _ROUGH, use_w=False)
        return self._kernel(flat, lambda b: b.variance() / rms**2 * b.weight**2, nthreads)

    def _operator(self, amplitude: float) -> Operator:
        return Operator(self._imaging.grid, accuracy_for(self.rms, amplitude), self._imaging.use_w)

    def _predict(
        self, model: Image, uvw: Vector, points: Points | None, detuning: Vector | None = None
    ) -> NDArray[Any]:
        operator, predicted = self._operator(self._visibilities.amplitude), np.zeros(len(uvw), "F")
        if model.any():
            predicted = _predict_pixels(operator, model, uvw)
        if points:
            exact = points.visibilities(uvw, operator.grid, operator.use_w, detuning)
            return np.asarray(predicted + exact)
        return predicted

    def _sum(self, grid_batch: Callable[[WeightedBatch], NDArray[Any]], nthreads: int) -> Image:
        indices = range(len(self._visibilities))
        images = in_order(lambda i: grid_batch(self._visibilities.batch(i)), indices, nthreads)
        total = next(images, self.dirty * 0)
        for image in images:
            total += image
        return total.astype(np.float32, copy=False)


def _noise_norm(correlation: Image | None, convolve: Convolution, norm: float) -> float:
    """Return L' over the dirty image's variance: the top eigenvalue of its noise's correlation.

    None stands for the PSF itself, whose top eigenvalue is `norm`.
    """
    if correlation is None:
        return norm
    if convolve.rough:  # The best single wave falls short of both eigenvalues alike.
        rough = RoughConvolution(correlation, convolve.shape)
        return norm * float(rough.transfer.max() / convolve.rough.transfer.max())
    return top_eigenvalue(PsfConvolution(correlation, convolve.shape), correlation, 0.04).estimate


def accuracy_for(rms: float, amplitude: float) -> float:
    """Return the accuracy at which errors on visibilities of this size stay below the noise."""
    accuracy = _ERROR_OVER_NOISE * rms / amplitude if amplitude else _COARSEST
    # Rounding keeps the choice the same when weights or fluxes are scaled.
    return float(f"{min(max(accuracy, _FINEST), _COARSEST):.0e}")


def _predict_pixels(operator: Operator, model: Image, uvw: Vector) -> NDArray[Any]:
    """Predict from no more of the image than is lit, or from a few lit pixels directly."""
    if model.size >= _LARGE:
        grid, lit = operator.grid, model != 0
        if np.count_nonzero(lit) * len(uvw) < _DIRECT * model.size:
            pixels = Points(np.argwhere(lit).astype(float), model[lit].astype(float))
            return pixels.visibilities(uvw, grid, operator.use_w)
        if (part := Inset.around(lit)).share < 0.5:
            offset = OffsetOperator(part.grid(grid), operator.accuracy, part.offset(grid))
            return offset.predict(part.cut(model), uvw if operator.use_w else uvw * [1, 1, 0])
    return operator.predict(model, uvw, _IN_WAVELENGTHS)[:, 0]


def _grid(operator: Operator, batch: WeightedBatch, values: NDArray[Any]) -> NDArray[Any]:
    return operator.image(values[:, None], batch.uvw, _IN_WAVELENGTHS)


def in_order(
    work: Callable[[Item], Result], items: Sequence[Item], nthreads: int
) -> Iterator[Result]:
    """Yield results in order, holding no more of them than there are threads."""
    if nthreads == 1 or len(items) == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(nthreads) as pool:
        for first in range(0, len(items), nthreads):
            yield from pool.map(work, items[first : first + nthreads])
