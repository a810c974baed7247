"""A few of a plane's visibilities, for questions that images cannot answer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.engine.data.pieces import baselines_of
from casa_hyperairi.engine.data.visibilities import Batch, Keep, Visibilities

SHORTEST = 200
"""Visibilities of the shortest baselines that every draw from a plane holds."""
_UNMERGED = 2**19


@dataclass(frozen=True)
class Sample:
    """Every array has one row for each visibility."""

    uvw: Vector
    """(n, 3) in wavelengths, towards the centre of the image."""
    data: NDArray[np.complex64]
    model: NDArray[np.complex64]
    weight: Vector
    """1 / (measured variance of each of the real and imaginary parts)."""
    share: Vector
    """The imaging weights, which add up to 1 over the whole plane."""
    baseline: NDArray[np.int64]
    pointing: NDArray[np.intp]
    """Which of a mosaic's beams each was seen through."""

    @classmethod
    def of(cls, batch: Batch) -> "Sample":
        """Return a whole batch, with no model."""
        zeros = np.zeros_like(batch.data), np.zeros(len(batch.data), np.intp)
        weights = 1 / batch.variance(), batch.weight.astype(float)
        return cls(batch.uvw, batch.data, zeros[0], *weights, batch.of_rows(baselines_of), zeros[1])

    @classmethod
    def joined(cls, samples: Sequence["Sample"]) -> "Sample":
        return cls(*map(np.concatenate, zip(*(vars(s).values() for s in samples), strict=True)))

    def only(self, kept: Mask | NDArray[np.intp]) -> "Sample":
        return Sample(*(array[kept] for array in vars(self).values()))

    @property
    def length(self) -> Vector:
        """Projected, in wavelengths."""
        return np.asarray(np.hypot(self.uvw[:, 0], self.uvw[:, 1]))

    def cells(self, size: Vector) -> NDArray[np.int64]:
        return uv_cells(self.uvw, size)

    def segments(self, size: Vector) -> NDArray[np.intp]:
        """Number from 0 the stretches that a baseline of one pointing spends in such a cell."""
        keys = self.cells(size), self.baseline, self.pointing
        order = np.lexsort(keys)
        starts = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
        numbers = np.zeros(len(order), np.intp)
        numbers[order[1:]] = np.cumsum(starts)
        return numbers

    def averaged(self, size: Vector) -> "Sample":
        """Return one visibility for each of its `segments`."""
        # A row may be stored as the mirror image of its neighbours.
        flipped = np.where(self.uvw[:, 1] == 0, self.uvw[:, 0], self.uvw[:, 1]) < 0
        uvw = np.where(flipped[:, None], -self.uvw, self.uvw)
        segment = np.unique(2 * self.segments(size) + _side(uvw, size), return_inverse=True)[1]
        weight, some = sum_by(segment, self.weight), np.unique(segment, return_index=True)[1]

        def mean(values: NDArray[Any]) -> NDArray[Any]:
            return np.asarray(sum_by(segment, self.weight * values) / weight)

        return replace(
            self.only(some),
            uvw=np.column_stack([mean(column) for column in uvw.T]),
            data=mean(np.where(flipped, self.data.conj(), self.data)).astype(np.complex64),
            weight=weight,
            share=sum_by(segment, self.share),
        )


def uv_cells(uvw: Vector, size: Vector) -> NDArray[np.int64]:
    """Number the uv cells of this `size` in wavelengths. Mirror images share a number."""
    u, v = np.rint(uvw[:, :2] / size).astype(np.int64).T
    return np.asarray(abs(v * 2**32 + u))


def _side(uvw: Vector, size: Vector) -> Mask:
    """Tell apart the mirror images that lie in the same row of cells, along v = 0."""
    return np.asarray(np.rint(uvw[:, 0] / size[0]) < 0)


def sum_by(groups: NDArray[np.intp], values: NDArray[Any], count: int = 0) -> NDArray[Any]:
    """Return the sum of real or complex values in each of at least `count` groups."""
    real = np.bincount(groups, values.real, count)
    return real + 1j * np.bincount(groups, values.imag, count) if np.iscomplexobj(values) else real


def draw(visibilities: Visibilities, fraction: float, shortest: int = SHORTEST) -> Sample:
    """Return an even draw, and the visibilities of the shortest baselines besides."""
    rng, drawn, even = np.random.default_rng(0), [], []
    for batch in visibilities:
        chosen = rng.random(len(batch.data)) < fraction
        kept = chosen | _least(batch.uvw[:, 0] ** 2 + batch.uvw[:, 1] ** 2, shortest)
        drawn.append(Sample.of(batch.only(kept)))
        even.append(chosen[kept])
    sample = Sample.joined(drawn)
    return sample.only(np.concatenate(even) | _least(sample.length, shortest))


def averages(visibilities: Visibilities, keep: Keep, size: Vector) -> list[Sample]:
    """Return those that `keep` chooses, averaged along their tracks in uv cells of this size."""
    parts: list[Sample] = []
    for batch in (batch.only(keep(batch)) for batch in visibilities):
        parts += [Sample.of(batch).averaged(size)] if len(batch.data) else []
        if _outgrown([len(part.data) for part in parts]):
            parts = [Sample.joined(parts).averaged(size)]
    return [Sample.joined(parts).averaged(size)] if len(parts) > 1 else parts


def cell_weights(visibilities: Visibilities, size: Vector) -> tuple[NDArray[np.int64], Vector]:
    """Return the uv cells of this size that hold visibilities, rising, and their weights."""

    def merged() -> tuple[NDArray[np.int64], Vector]:
        cells, which = np.unique(np.concatenate([c for c, _ in parts]), return_inverse=True)
        return cells, sum_by(which, np.concatenate([weight for _, weight in parts]))

    parts: list[tuple[NDArray[np.int64], NDArray[Any]]] = []
    for batch in visibilities:
        parts.append((uv_cells(batch.uvw, size), batch.weight))
        parts = [merged()] if _outgrown([len(cells) for cells, _ in parts]) else parts
    return merged()


def _outgrown(sizes: list[int]) -> bool:
    """Say whether parts should be merged into the first, so that they never hold all the data."""
    return sum(sizes[1:]) > max([_UNMERGED, *sizes[:1]])


def _least(lengths: Vector, count: int) -> Mask:
    chosen = np.zeros(len(lengths), bool)
    last = min(count, len(lengths)) - 1
    chosen[np.argpartition(lengths, last)[: last + 1]] = True
    return chosen
