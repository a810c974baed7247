"""A plane's visibilities, divided into those that were seen through one beam."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.engine.data.pieces import Collected, Piece, Tally
from casa_hyperairi.engine.data.store import Store, Stored
from casa_hyperairi.engine.data.visibilities import Visibilities, plane_density
from casa_hyperairi.engine.data.weighting import Density, Scheme
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.terms.mosaic.patch import Patch
from casa_hyperairi.engine.terms.mosaic.pointing import (
    WELL_SEEN,
    PointedBeam,
    Pointing,
    subbands,
)

Shares: TypeAlias = list[tuple[Pointing, float, float]]
"""Each beam's pointing, frequency and share of the weights."""


@dataclass(frozen=True, eq=False)
class Subfield:
    """The visibilities of one pointing, one pair of dish sizes and one narrow band."""

    pointing: Pointing
    frequency: float
    """Of its beam: the weighted mean, in the frame of the data."""
    beam: PointedBeam
    patch: Patch
    visibilities: Visibilities


def weigh_together(
    pointings: Sequence[tuple[Pointing, Collected]],
    grid: Grid,
    scheme: Scheme,
    store: Store,
    density: Density | None = None,
    first: int = 0,
) -> list[Subfield]:
    """Weigh some pointings by one density, which is their own unless the band's is given.

    Those whose beam does not reach the image are left out. Serial numbers start at `first`.
    """
    pieces = [piece for _, collected in pointings for piece in collected.pieces]
    if scheme.needs_density and density is None and pieces:
        density = plane_density(pieces, grid, scheme)
    subfields = []
    for pointing, collected in pointings:
        for frequency, part in _by_subband(collected):
            beam = pointing.beam(frequency)
            if patch := beam.patch(grid):
                visibilities = Visibilities(part, grid, scheme, store, density=density, first=first)
                first += visibilities.read
                subfields.append(Subfield(pointing, frequency, beam, patch, visibilities))
    return subfields


def beam_shares(subfields: Sequence[Subfield], grid: Grid) -> Shares:
    """Return what a plane's response is made of, or nothing if the image was not observed."""
    used = [subfield for subfield in subfields if subfield.visibilities.sumwt]
    if not any(subfield.beam.patch(grid, WELL_SEEN) for subfield in used):
        return []
    total = sum(subfield.visibilities.sumwt for subfield in used)
    return [(s.pointing, s.frequency, s.visibilities.sumwt / total) for s in used]


def _by_subband(whole: Collected) -> Iterator[tuple[float, Collected]]:
    """Yield the parts that share a beam, each after its mean frequency."""
    lowest = min((piece.frequencies.min() for piece in whole.pieces), default=0.0)
    parts: dict[int, Collected] = {}
    for piece, scale in zip(whole.pieces, whole.noise_scales, strict=True):
        weight, numbers = piece.weight(), subbands(piece.frequencies, lowest)
        for number in np.unique(numbers).tolist():
            columns = slice(*np.searchsorted(numbers, [number, number + 1]))
            if count := int(np.count_nonzero(weight[:, columns])):
                part = parts.setdefault(number, Collected())
                totals = weight[:, columns].sum(axis=0, dtype=np.float64)
                part.pieces.append(_narrowed(piece, columns, count))
                part.noise_scales.append(scale)
                moment = float((totals * piece.frequencies[columns]).sum())
                part.tally += Tally(count, float(totals.sum()), moment)
    doppler = whole.tally.moment / (sum(part.tally.moment for part in parts.values()) or 1.0)
    for _, part in sorted(parts.items()):
        tally = replace(part.tally, moment=part.tally.moment * doppler, digest=whole.tally.digest)
        yield part.tally.moment / tally.weight, replace(part, tally=tally)


def _narrowed(piece: Piece, columns: slice, count: int) -> Piece:
    return replace(
        piece,
        frequencies=piece.frequencies[columns],
        data=partial(_columns, piece.data, columns),
        weight=partial(_columns, piece.weight, columns),
        count=count,
        extras={name: partial(_columns, stored, columns) for name, stored in piece.extras.items()},
    )


def _columns(stored: Stored, columns: slice) -> NDArray[Any]:
    return stored()[:, columns]
