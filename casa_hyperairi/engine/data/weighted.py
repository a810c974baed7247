"""One plane's visibilities with their imaging weights, and the sums that describe them."""

import copy
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.data.store import Store, Stored
from casa_hyperairi.engine.data.visibilities import (
    Batch,
    Piece,
    batch_size,
    flatten,
    frequencies_of,
    group_pieces,
    spread,
)
from casa_hyperairi.engine.data.weighting import Density, Scheme, imaging_weights, on_grid
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import OffsetOperator

_NEGLIGIBLE = 1e-12
"""A taper leaves weights so far below the others that they would only slow the arithmetic."""


@dataclass
class Collected:
    """What was read for one plane, with one entry in each list for each piece."""

    pieces: list[Piece] = field(default_factory=list)
    noise_scales: list[float] = field(default_factory=list)
    """The measured variance over that which the weights claim."""
    weight: float = 0.0
    moment: float = 0.0
    """Sum of weight times frequency in the frame of the image."""
    digest: int = 0
    """A checksum of the data and weights."""

    def add(
        self, piece: Piece, data: NDArray[np.complex64], weight: NDArray[np.float32], doppler: float
    ) -> None:
        """Take in a piece, given its arrays and the factor to the image's frame of frequency."""
        totals = weight.sum(axis=0, dtype=np.float64)
        self.pieces.append(piece)
        self.weight += float(totals.sum())
        self.moment += float((totals * piece.frequencies).sum()) * doppler
        self.digest = zlib.crc32(weight.data, zlib.crc32(data.data, self.digest))

    def set_noise(self, scale: float | None) -> float | None:
        """Give the pieces added since the last call their noise scale, and return it if any were.

        When too few data were left to measure it, they are taken to be all noise.
        """
        pieces = self.pieces[len(self.noise_scales) :]
        if not pieces:
            return None
        if scale is None:
            powers = (p.weight() * np.abs(p.data()).astype(np.float64) ** 2 for p in pieces)
            scale = float(sum(map(np.sum, powers))) / (2 * sum(piece.count for piece in pieces))
        scale = scale or 1.0  # Q, U or V of a simulation may be 0 throughout.
        self.noise_scales += [scale] * len(pieces)
        return scale


@dataclass(frozen=True)
class WeightedBatch:
    """Visibilities that are ready to grid."""

    uvw: Vector
    """(n, 3) in wavelengths."""
    data: NDArray[np.complex64]
    weight: NDArray[np.float32]
    """Imaging weights. Those of all the plane's batches add up to 1."""
    share: float
    """The sum of this batch's."""
    variance: Callable[[], Vector]
    """Returns the measured variance of each of the real and imaginary parts."""
    detuning: Callable[[], Vector]
    """Returns each frequency less the plane's, in Hz."""


class WeightedVisibilities:
    """A sequence of batches. `density` is the band's, if the scheme has one for all planes."""

    def __init__(
        self,
        collected: Collected,
        grid: Grid,
        scheme: Scheme,
        store: Store,
        *,
        density: Density | None = None,
        standard: bool = False,
    ) -> None:
        self._pieces, self._scales = collected.pieces, collected.noise_scales
        self.store = store
        self._centre: tuple[OffsetOperator, bool] | None = None
        runs = group_pieces(self._pieces, batch_size(grid))
        if scheme.needs_density and density is None and runs:
            density = plane_density(self._pieces, grid, scheme)
        self._batches: list[tuple[slice, Stored, float]] = []
        self.count, sampled, sums = 0, 0, np.zeros(4)
        for run in runs:
            batch = flatten(self._pieces[run])
            inside = on_grid(batch.uvw, grid, standard)
            weight = imaging_weights(batch.uvw, batch.weight, scheme, density) * inside
            weight[weight < _NEGLIGIBLE * weight.max()] = 0
            sampled += int(np.count_nonzero(inside))
            if (total := float(weight.sum())) > 0:
                self.count += int(np.count_nonzero(weight))
                self._batches.append((run, store.put((weight / total).astype(np.float32)), total))
                sums += self._sums(run, batch, weight)
        read = sum(piece.count for piece in self._pieces)
        self.outside = float(1 - sampled / read) if read else 0.0
        self.sumwt = float(sums[0])
        divisor = self.sumwt or 1.0
        self.rms = math.sqrt(sums[1]) / divisor
        """Jy/beam."""
        self.amplitude = float(sums[2] / divisor)
        """Weighted mean, in Jy. No pixel of the dirty image is brighter."""
        self.rms_w = math.sqrt(sums[3] / divisor)
        self.digest = collected.digest
        self.frequency = collected.moment / (collected.weight or 1.0)
        self.optimal = scheme.kind == "natural" and not scheme.taper and len(set(self._scales)) == 1
        """Whether the imaging weights are in proportion to 1 / measured variance."""

    def __len__(self) -> int:
        return len(self._batches)

    def about(self, centre: OffsetOperator, use_w: bool) -> "WeightedVisibilities":
        """Return the same as a small image at this operator's offset sees them."""
        moved = copy.copy(self)
        moved._centre = centre, use_w
        return moved

    def batch(self, index: int) -> WeightedBatch:
        run, stored, total = self._batches[index]
        flat, share = flatten(self._pieces[run]), total / self.sumwt
        weight = stored() * np.float32(share)
        used = slice(None) if weight.all() else np.flatnonzero(weight)
        uvw, data, natural = flat.uvw[used], flat.data[used], flat.weight
        if self._centre:
            centre, use_w = self._centre
            uvw = uvw if use_w else uvw * [1, 1, 0]
            uvw, data = centre.local(uvw), (data * centre.phase(uvw).conj()).astype(np.complex64)
        return WeightedBatch(
            uvw,
            data,
            weight[used],
            share,
            lambda: self._variance(run, natural)[used],
            lambda: frequencies_of(self._pieces[run])[used] - self.frequency,
        )

    def _variance(self, run: slice, natural: NDArray[np.float32]) -> Vector:
        return spread(self._pieces[run], self._scales[run]) / natural

    def _sums(self, run: slice, batch: Batch, weight: Vector) -> Vector:
        factors = (1, weight * self._variance(run, batch.weight), np.abs(batch.data))
        return np.array([(weight * factor).sum() for factor in (*factors, batch.uvw[:, 2] ** 2)])


def plane_density(pieces: Sequence[Piece], grid: Grid, scheme: Scheme) -> Density:
    """Return the density of the weights in these pieces alone."""
    density = Density(grid, scheme)
    for run in group_pieces(pieces, batch_size(grid)):
        batch, hands = flatten(pieces[run]), [piece.hands for piece in pieces[run]]
        density.add(batch.uvw, batch.weight, spread(pieces[run], hands))
    density.finish()
    return density
