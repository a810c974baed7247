"""One plane's visibilities with their imaging weights, a batch at a time, and views of them."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.engine.data.pieces import (
    Collected,
    Labels,
    Piece,
    batch_size,
    flatten,
    group_pieces,
    spread,
)
from casa_hyperairi.engine.data.store import Store, Stored
from casa_hyperairi.engine.data.weighting import Density, Scheme, imaging_weights, on_grid
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import OffsetOperator

_NEGLIGIBLE = 1e-12
"""A taper leaves weights so far below the others that they would only slow the arithmetic."""


@dataclass(frozen=True)
class Batch:
    """Visibilities that are ready to grid. What gridding does not need is made on demand."""

    uvw: Vector
    """(n, 3) in wavelengths."""
    data: NDArray[np.complex64]
    weight: NDArray[np.float32]
    """Imaging weights. Those of all the plane's batches add up to 1."""
    pieces: Sequence[Piece]
    noise_scales: Sequence[float]
    first: int
    """The serial number in its plane of the first visibility of `pieces`."""
    chosen: slice | NDArray[np.intp]
    """Which of the visibilities of `pieces` these are."""
    extras: Mapping[str, NDArray[np.complex64]]
    """Those of the pieces."""

    @property
    def share(self) -> float:
        """The sum of its weights."""
        return float(self.weight.sum(dtype=np.float64))

    def variance(self) -> Vector:
        """Return the measured variance of each of the real and imaginary parts."""
        natural = self.of_pieces(lambda piece: piece.usable(piece.weight()))
        return np.asarray(spread(self.pieces, self.noise_scales)[self.chosen] / natural)

    def frequencies(self) -> Vector:
        """Return them in Hz."""
        return self.of_pieces(lambda piece: piece.exact_frequencies())

    def channels(self) -> Vector:
        """Return the same, but `AVERAGED` for all that stand for averaged channels."""
        return self.of_pieces(lambda piece: piece.channels())

    def serials(self) -> NDArray[np.int64]:
        """Return numbers that tell the visibilities of a plane apart, in any view of it."""
        return self.first + np.arange(sum(piece.count for piece in self.pieces))[self.chosen]

    def of_rows(self, find: Callable[[Labels], NDArray[Any]]) -> NDArray[Any]:
        """Return for each visibility what `find` gives for its row."""
        return self.of_pieces(lambda piece: piece.of_rows(find(piece.labels())))

    def of_pieces(self, find: Callable[[Piece], NDArray[Any]]) -> NDArray[Any]:
        """Return for each visibility what `find` gives for it, among those of its piece."""
        return np.concatenate([find(piece) for piece in self.pieces])[self.chosen]

    def only(self, kept: Mask) -> "Batch":
        if kept.all():
            return self
        places = np.flatnonzero(kept)
        chosen = places if isinstance(self.chosen, slice) else self.chosen[places]
        arrays = {name: getattr(self, name)[places] for name in ("uvw", "data", "weight")}
        extras = {name: values[places] for name, values in self.extras.items()}
        return replace(self, chosen=chosen, extras=extras, **arrays)


Keep: TypeAlias = Callable[[Batch], Mask]
Values: TypeAlias = Callable[[Batch], NDArray[Any]]


@dataclass(frozen=True)
class _Run:
    """The pieces of one batch."""

    pieces: slice
    first: int
    weight: Stored
    """Their imaging weights over `total`."""
    total: float


class Visibilities:
    """A sequence of batches. `density` is the band's, if the scheme has one for all planes.

    A view shares the stored arrays, and changes each batch as it is asked for. Serial numbers
    start at `first`.
    """

    def __init__(
        self,
        collected: Collected,
        grid: Grid,
        scheme: Scheme,
        store: Store,
        *,
        density: Density | None = None,
        standard: bool = False,
        first: int = 0,
    ) -> None:
        self.pieces, self._scales = collected.pieces, collected.noise_scales
        self.store = store
        self._changes: tuple[Callable[[Batch], Batch], ...] = ()
        self._runs: list[_Run] = []
        if scheme.needs_density and density is None and self.pieces:
            density = plane_density(self.pieces, grid, scheme)
        read, sampled, sums = 0, 0, np.zeros(5)
        for span in group_pieces(self.pieces, batch_size(grid)):
            flat = flatten(self.pieces[span])
            inside = on_grid(flat.uvw, grid, standard)
            weight = imaging_weights(flat.uvw, flat.weight, scheme, density) * inside
            weight[weight < _NEGLIGIBLE * weight.max()] = 0
            if (total := float(weight.sum())) > 0:
                stored = store.put((weight / total).astype(np.float32))
                self._runs.append(_Run(span, first + read, stored, total))
                variance = spread(self.pieces[span], self._scales[span]) / flat.weight
                sums += _sums(flat.uvw, flat.data, weight, variance)
            read, sampled = read + len(inside), sampled + int(np.count_nonzero(inside))
        self.read = read
        """How many have a serial number."""
        self.outside = (read - sampled) / (collected.tally.count or 1)
        self._describe(sums)
        self.digest, self.reach = collected.tally.digest, collected.reach
        self.frequency = collected.tally.moment / (collected.tally.weight or 1.0)
        self.optimal = scheme.kind == "natural" and not scheme.taper and len(set(self._scales)) == 1
        """Whether the imaging weights are in proportion to 1 / measured variance."""

    def __len__(self) -> int:
        return len(self._runs)

    def __iter__(self) -> Iterator[Batch]:
        return map(self.batch, range(len(self)))

    def batch(self, index: int) -> Batch:
        run = self._runs[index]
        pieces, scales = self.pieces[run.pieces], self._scales[run.pieces]
        flat, weight = flatten(pieces), run.weight() * np.float32(run.total / self.sumwt)
        names = {name for piece in pieces for name in piece.extras}
        extras = {name: np.concatenate([_extra(piece, name) for piece in pieces]) for name in names}
        batch = Batch(flat.uvw, flat.data, weight, pieces, scales, run.first, slice(None), extras)
        batch = batch.only(weight != 0)
        for change in self._changes:
            batch = change(batch)
        return batch

    def only(self, keep: Keep) -> "Visibilities":
        """Return a view of those that `keep` chooses. Their weights keep their proportions."""
        return self._view(lambda batch: batch.only(keep(batch)))._measured()

    def reweighted(self, factor: Values) -> "Visibilities":
        """Return a view whose imaging weights are these times a factor above 0."""
        view = self._view(lambda b: replace(b, weight=(b.weight * factor(b)).astype(np.float32)))
        view.optimal = False
        return view._measured()

    def with_data(self, data: Values) -> "Visibilities":
        """Return a view with other values."""
        return self._view(lambda b: replace(b, data=np.asarray(data(b), np.complex64)))._measured()

    def with_noise(self, factor: float) -> "Visibilities":
        """Return a view whose noise is taken to be so many times as strong."""
        view = copy.copy(self)
        view._scales, view.rms = [scale * factor**2 for scale in self._scales], self.rms * factor
        return view

    def about(self, centre: OffsetOperator, use_w: bool) -> "Visibilities":
        """Return the view that a small image at this operator's offset has of them."""

        def turn(batch: Batch) -> Batch:
            uvw = batch.uvw if use_w else batch.uvw * [1, 1, 0]
            phase = centre.phase(uvw).conj()
            data = (batch.data * phase).astype(np.complex64)
            extras = {name: (x * phase).astype(np.complex64) for name, x in batch.extras.items()}
            return replace(batch, uvw=centre.local(uvw), data=data, extras=extras)

        return self._view(turn)

    def _view(self, change: Callable[[Batch], Batch]) -> "Visibilities":
        view = copy.copy(self)
        view._changes = (*self._changes, change)
        return view

    def _measured(self) -> "Visibilities":
        """Bring a new view's sums up to date, and leave out the batches that it has emptied."""
        sums, runs = np.zeros(5), []
        for run, batch in zip(self._runs, self, strict=True):
            if len(batch.data):
                weight = batch.weight * np.float64(self.sumwt)
                sums += _sums(batch.uvw, batch.data, weight, batch.variance())
                runs.append(run)
        self._runs = runs
        self._describe(sums)
        return self

    def _describe(self, sums: Vector) -> None:
        self.count, self.sumwt = int(sums[0]), float(sums[1])
        divisor = self.sumwt or 1.0
        self.rms = math.sqrt(sums[2]) / divisor
        """Jy/beam."""
        self.amplitude = float(sums[3] / divisor)
        """Weighted mean, in Jy. No pixel of the dirty image is brighter."""
        self.rms_w = math.sqrt(sums[4] / divisor)


def _extra(piece: Piece, name: str) -> NDArray[np.complex64]:
    stored = piece.extras.get(name)
    return piece.usable(stored()) if stored else np.zeros(piece.count, np.complex64)


def _sums(uvw: Vector, data: NDArray[np.complex64], weight: Vector, variance: Vector) -> Vector:
    factors = 1, weight * variance, np.abs(data), uvw[:, 2] ** 2
    return np.array([np.count_nonzero(weight), *((weight * factor).sum() for factor in factors)])


def plane_density(pieces: Sequence[Piece], grid: Grid, scheme: Scheme) -> Density:
    """Return the density of the weights in these pieces alone."""
    density = Density(grid, scheme)
    for run in group_pieces(pieces, batch_size(grid)):
        flat, hands = flatten(pieces[run]), [piece.hands for piece in pieces[run]]
        density.add(flat.uvw, flat.weight, spread(pieces[run], hands))
    density.finish()
    return density
