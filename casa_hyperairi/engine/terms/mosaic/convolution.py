"""The quick normal operator of a mosaic: over pointings, beam times PSF convolution times beam.

It takes in only the main lobes, and one beam for subfields that are nearly alike. What that leaves
out is a few percent of the operator, and major cycles mend it as they do the w-term.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.data.visibilities import Batch
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED, Operator
from casa_hyperairi.engine.terms.convolution import PsfConvolution
from casa_hyperairi.engine.terms.mosaic.patch import Patch
from casa_hyperairi.engine.terms.mosaic.pointing import MAIN_LOBE, Pointing
from casa_hyperairi.engine.terms.mosaic.subfields import Subfield
from casa_hyperairi.engine.terms.smearing import is_smeared, smeared_psf

Weights: TypeAlias = Callable[[Subfield, Batch], NDArray[Any]]

ALIKE_BANDWIDTH = 0.15
"""Subfields share a convolution over this fractional bandwidth,"""
_ALIKE_OFFSET = 0.05
"""and if they point within this share of the main lobe's radius."""
_IN_WAVELENGTHS = np.array([LIGHT_SPEED])


@dataclass(frozen=True, eq=False)
class Tile:
    """Subfields that are convolved as one."""

    subfields: Sequence[Subfield]
    patch: Patch
    gain: Image
    """Their rms beam, over the root of the mosaic's weight."""

    @property
    def wide(self) -> bool:
        return any(is_smeared(self.patch.grid, s.visibilities.rms_w) for s in self.subfields)

    def convolution(self, weights: Weights, accuracy: float) -> PsfConvolution:
        """Return convolution with the PSF that these weights give at the middle of the patch."""
        psf = np.zeros(self.patch.grid.doubled().shape, np.float32)
        for subfield in self.subfields:
            for batch in subfield.visibilities:
                psf += self._psf(batch.uvw, weights(subfield, batch), accuracy)
        return PsfConvolution(psf, self.patch.grid.shape)

    def _psf(self, uvw: Vector, values: NDArray[Any], accuracy: float) -> Image:
        grid, local = self.patch.grid, self.patch.operator(accuracy).local(uvw)

        def psf_of(rows: Any, part: Grid) -> Image:
            flat = Operator(part, accuracy, use_w=False)
            return flat.image(values[rows, None], local[rows], _IN_WAVELENGTHS)

        if self.wide:
            return smeared_psf(grid, local[:, 2], psf_of)
        return psf_of(slice(None), grid.doubled())


class MosaicConvolution:
    """Maps a model in Jy/pixel, which is the sky times the response, to its flat-noise image."""

    def __init__(
        self, tiles: Sequence[Tile], kernels: Sequence[PsfConvolution], shape: tuple[int, int]
    ) -> None:
        self.shape = shape
        self._terms = list(zip(tiles, kernels, strict=True))

    def __call__(self, model: Image, nthreads: int = 1) -> Image:
        total = np.zeros(self.shape, np.float32)
        for tile, convolve in self._terms:
            if (seen := model[tile.patch.window] * tile.gain).any():
                total[tile.patch.window] += convolve(seen, nthreads) * tile.gain
        return total


def make_tiles(subfields: Sequence[Subfield], flattening: Image, grid: Grid) -> list[Tile]:
    """Group the subfields. `flattening` is 1 over the root of the weight, or 0 outside pblimit."""
    tiles = []
    for group in _alike(subfields):
        if (whole := group[0].beam.patch(grid, MAIN_LOBE)) and (patch := _trim(whole, flattening)):
            total = sum(s.visibilities.sumwt for s in group)
            square = sum(s.visibilities.sumwt / total * s.beam.on(patch) ** 2 for s in group)
            gain = np.copysign(np.sqrt(square), group[len(group) // 2].beam.on(patch))
            tiles.append(Tile(group, patch, gain * flattening[patch.window]))
    return tiles


def _alike(subfields: Sequence[Subfield]) -> list[list[Subfield]]:
    """Return groups, each of which starts with its lowest frequency and so its widest beam."""
    groups: list[list[Subfield]] = []
    for subfield in sorted(subfields, key=lambda subfield: subfield.frequency):
        slack = _ALIKE_OFFSET * subfield.beam.reach(MAIN_LOBE)
        for group in groups:
            narrow = subfield.frequency < (1 + ALIKE_BANDWIDTH) * group[0].frequency
            if narrow and _are_near(subfield.pointing, group[0].pointing, slack):
                group.append(subfield)
                break
        else:
            groups.append([subfield])
    return groups


def _are_near(one: Pointing, other: Pointing, slack: float) -> bool:
    apart = math.hypot(one.east - other.east, one.north - other.north)
    return one.pattern is other.pattern and apart < slack


def _trim(patch: Patch, flattening: Image) -> Patch | None:
    """Return the least part of a patch that holds all its pixels within pblimit."""
    x, y = (np.flatnonzero(flattening[patch.window].any(axis=axis)) for axis in (1, 0))
    if not x.size:
        return None
    x, y = x + patch.first[0], y + patch.first[1]
    return Patch(patch.image, (int(x[0]), int(y[0])), (int(x[-1]) + 1, int(y[-1]) + 1))
