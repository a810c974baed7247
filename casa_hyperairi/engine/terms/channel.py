"""From one output channel's visibilities to its dirty image, PSF, beam, noise and Plane."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.communicator import Team
from casa_hyperairi.engine.data.store import Stored
from casa_hyperairi.engine.data.visibilities import Batch, Visibilities
from casa_hyperairi.engine.image.beam import fit_beam
from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.image.operator import (
    FINEST,
    LIGHT_SPEED,
    OffsetOperator,
    Operator,
    accuracy_for,
)
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.terms.convolution import (
    ROUGH_FROM,
    Convolution,
    PsfConvolution,
    RoughConvolution,
)
from casa_hyperairi.engine.terms.interferometer import (
    DEEPEST,
    Imaging,
    Interferometer,
    Predictor,
    Weighted,
)
from casa_hyperairi.engine.terms.norm import Eigenvalue, top_eigenvalue
from casa_hyperairi.engine.terms.normal import NormalOperator
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.engine.terms.smearing import is_smeared, smeared_psf
from casa_hyperairi.meter import advance
from casa_hyperairi.threads import in_order

_Task: TypeAlias = Callable[[Batch], NDArray[Any]]
"""Makes one batch's part of an image."""

_IN_WAVELENGTHS = np.array([LIGHT_SPEED])
_ROUGH = 1e-3
"""The accuracy of a PSF that is only a guide."""
INSETS_FROM = 10**6
"""Pixels. An inset also costs three more griddings, which many visibilities make too dear."""
SHARED_FROM = 16
"""Batches from which a team of ranks shares a pass over them."""
_LARGE = 2**19
"""Pixels from which it pays to see which of them are lit."""
_DIRECT = 10
"""Terms of a direct sum that cost as much as degridding does for each pixel."""
_PSF_W_PHASE = 0.02
"""Radians, rms at the corner, from which the w-term shows in the PSF."""


class Channel(Interferometer):
    """That of a single pointing, whose primary beam is left in the model."""

    def __init__(
        self, index: int, visibilities: Visibilities, imaging: Imaging, nthreads: int = 1
    ) -> None:
        self.index, self.grid = index, imaging.grid
        self.pointings, self.shares = [visibilities], [1.0]
        self.sumwt = visibilities.sumwt
        self.blank = self.sumwt == 0
        self.digest, self.outside = visibilities.digest, visibilities.outside
        self.rms = max(visibilities.rms, DEEPEST * visibilities.amplitude)
        self.dirty = np.zeros(imaging.grid.shape, np.float32)
        self._psf: Stored = partial(np.zeros, imaging.grid.shape, np.float32)
        self._imaging = imaging
        self._wide = imaging.use_w and is_smeared(imaging.grid, visibilities.rms_w)
        if not self.blank:
            self._make_images(nthreads)

    @property
    def psf(self) -> Image:
        return self._psf()

    @property
    def uv_cell(self) -> Vector:
        return 1 / np.multiply(self.grid.shape, self.grid.cell)

    @property
    def _visibilities(self) -> Visibilities:
        return self.pointings[0]

    def _predictor(self, sky: Sky) -> Predictor:
        operator, lit = self._operator(self._visibilities.amplitude), sky.pixels.any()

        def predict(_: int, uvw: Vector, frequencies: Vector | None) -> NDArray[Any]:
            pixels = _predict_pixels(operator, sky.pixels, uvw) if lit else np.zeros(len(uvw), "F")
            if not sky.points:
                return pixels
            detuning = None if frequencies is None else frequencies - self._visibilities.frequency
            exact = sky.points.visibilities(uvw, operator.grid, operator.use_w, detuning)
            return np.asarray(pixels + exact)

        return predict

    def image(self, values: Weighted, nthreads: int) -> Image:
        def grid_batch(batch: Batch) -> NDArray[Any]:
            weighted = values(0, batch)
            # A residual is fainter than the data, so it needs less accuracy.
            operator = self._operator(float(np.abs(weighted).sum()) / batch.share)
            return _grid(operator, batch, weighted)

        return self.dirty * 0 if self.blank else self._sums({"": grid_batch}, nthreads)[""]

    def _reweighted(self, pointings: Sequence[Visibilities], nthreads: int) -> "Channel":
        return Channel(self.index, pointings[0], self._imaging, nthreads)

    def _take(self, pointings: Sequence[Visibilities]) -> "Channel":
        term = copy.copy(self)
        term.pointings = pointings
        return term

    def _own(self, plane: Plane) -> Plane:
        return self._unprepared() if plane.prepare else super()._own(plane)

    def _make_images(self, nthreads: int) -> None:
        imaging, grid = self._imaging, self._imaging.grid
        operator = self._operator(self._visibilities.amplitude)
        w_phase = 2 * math.pi * grid.depth * self._visibilities.rms_w
        curved = imaging.use_w and w_phase > _PSF_W_PHASE
        pixels = math.prod(grid.shape)
        later = imaging.insets and pixels >= max(INSETS_FROM, self._visibilities.count / 2)
        tasks: dict[str, _Task] = {"dirty": lambda b: _grid(operator, b, b.data * b.weight)}
        tasks |= self._kernels() if imaging.solve and not later else {}
        if curved or "flat" not in tasks:
            exact = self._operator(0) if curved else replace(operator, use_w=False)
            tasks["psf"] = lambda b: _grid(exact, b, b.weight)
        images = self._sums(tasks, nthreads)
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

    def _kernel(
        self, flat: Operator, weights: Callable[[Batch], NDArray[Any]], batch: Batch
    ) -> NDArray[Any]:
        """Return the PSF of these weights to convolve with: smeared, if the field is wide."""
        values = weights(batch)
        if not self._wide:
            return _grid(flat, batch, values)

        def psf_of(rows: Mask, part: Grid) -> Image:
            rough = Operator(part, _ROUGH, use_w=False)
            return rough.image(values[rows, None], batch.uvw[rows], _IN_WAVELENGTHS)

        return smeared_psf(self._imaging.grid, batch.uvw[:, 2], psf_of)

    def _unprepared(self) -> Plane:
        def apply(model: Image, nthreads: int = 1) -> Image:
            return self.dirty - self.residual(model, nthreads)

        assert self.beam is not None
        cell = self._imaging.grid.cell
        return Plane(
            index=self.index,
            frequency=self._visibilities.frequency,
            dirty=self.dirty,
            operator=NormalOperator(apply, self.residual, math.nan, wide=self._wide),
            noise=math.nan,
            rms=self.rms,
            beam_pixels=math.sqrt(self.beam.major * self.beam.minor / (cell[0] * cell[1])),
            term=self,
            prepare=self._prepare,
        )

    def _prepare(self, inset: Inset, nthreads: int) -> Plane:
        if inset.whole:
            return self._prepared(self._sums(self._kernels(), nthreads), nthreads)
        field, use_w = self._imaging.grid, self._imaging.use_w
        centre = OffsetOperator(inset.grid(field), FINEST, inset.offset(field))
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

    def _noise_kernel(self, batch: Batch) -> NDArray[Any]:
        """Return the correlation of the dirty image's noise."""
        grid, rms = self._imaging.grid, self._visibilities.rms
        flat = Operator(grid.doubled(), _ROUGH, use_w=False)
        return self._kernel(flat, lambda b: b.variance() / rms**2 * b.weight**2, batch)

    def _operator(self, amplitude: float) -> Operator:
        return Operator(self._imaging.grid, accuracy_for(self.rms, amplitude), self._imaging.use_w)

    def _sums(self, tasks: dict[str, _Task], nthreads: int) -> dict[str, Image]:
        """Return the sum over all batches of each task's image. That meters one unit of work."""
        visibilities, totals = self._visibilities, dict[str, NDArray[Any]]()
        long = len(visibilities) >= SHARED_FROM
        team = self._imaging.team if long else Team()
        # Every rank has a batch of every task, unless there are more ranks than batches.
        indices = team.mine(range(len(visibilities)))
        jobs = [(name, index) for name in tasks for index in indices or [0]]
        images = in_order(lambda job: tasks[job[0]](visibilities.batch(job[1])), jobs, nthreads)
        for (name, _), image in zip(jobs, images, strict=True):
            # In double precision, a sum of single-precision terms does not depend on their order.
            part = image.astype(np.float32).astype(float) * bool(indices) if long else image
            totals[name] = np.add(totals[name], part, out=totals[name]) if name in totals else part
            advance(1 / len(jobs))
        return {
            name: team.everyone.sum(total).astype(np.float32, copy=False)
            for name, total in totals.items()
        }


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


def _grid(operator: Operator, batch: Batch, values: NDArray[Any]) -> NDArray[Any]:
    return operator.image(values[:, None], batch.uvw, _IN_WAVELENGTHS)
