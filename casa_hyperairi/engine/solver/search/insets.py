"""Which part of a large image holds its emission. Every function is collective."""

import math

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.image.sums import robust_rms
from casa_hyperairi.engine.solver.search.detector import Detector
from casa_hyperairi.engine.terms.atlas import TILE, tile_totals, tiles_of, tiles_of_band
from casa_hyperairi.engine.terms.band import Band

SIDELOBES = 0.3
"""Of the highest peak. In a dirty image what is fainter may be its sidelobe."""
_CLEAR = 8.0
"""A peak of this many times the rms round it is no sidelobe."""
_AROUND = 24
"""Beams, over which that rms is taken."""
_TRIALS = 50
"""A false detection costs a whole run here, so it is made this much rarer than in `Focus`."""
_MARGIN = 24, 128
"""The least room round the emission, in beams and in pixels."""
_WORTHWHILE = 0.35
"""The largest share of the image that is solved as an inset."""


def dirty_tiles(band: Band, support: Mask | None, known: Mask) -> Mask:
    """Return the `known` tiles and those in which the dirty images plainly show emission.

    If there are none, return that of the highest peak.
    """

    def search(k: int) -> tuple[Image, Mask]:
        plane = band.planes[k]
        height = abs(plane.dirty) / np.float32(plane.rms)
        width = 1 + 2 * round(_AROUND * plane.beam_pixels / TILE / 2)
        clutter = 1.25 * ndimage.uniform_filter(tile_totals(height), width) / TILE**2
        peaks = tile_totals(height if support is None else height * support[k], np.maximum)
        return peaks, peaks > _CLEAR * clutter.clip(1)

    found = band.map(search, range(len(band.planes)))
    highest = band.gather(peaks.max() for peaks, _ in found).max()
    least = max(_CLEAR, SIDELOBES * highest)
    tiles = known | tiles_of_band(band, (clear | (peaks >= least) for peaks, clear in found))
    return tiles if tiles.any() else tiles_of_band(band, (peaks >= highest for peaks, _ in found))


def residual_tiles(
    band: Band,
    residual: list[Image],
    levels: Vector,
    broad: Vector,
    support: Mask | None,
    *,
    signed: bool,
    unfinished: bool,
) -> Mask:
    """Return the tiles in which a plane of the residual, or their mean, shows emission.

    `levels` is the least rms of each plane of the band, and `broad` the `broad_noise` of each.
    An `unfinished` model leaves sidelobes.
    """
    rms = np.maximum(levels, band.gather(map(robust_rms, residual)))
    detect = Detector(float(band.beam_pixels.max()), SIDELOBES * unfinished, annealing=True)
    tiles: list[Mask] = []

    def search(k: int) -> Image:
        index = band.mine.start + k
        image = residual[k] / np.float32(rms[index])
        image = image if support is None else image * support[k]
        tiles.append(detect(image, broad[index], signed, _TRIALS * band.size**2))
        return np.asarray(image / np.float32(rms[index]))

    if band.size > 1:
        mean = band.total(search) / np.float32((rms**-2).sum() ** 0.5)
        tiles.append(detect(mean, broad.mean(axis=0), signed, _TRIALS))
    elif residual:
        search(0)
    return tiles_of_band(band, tiles)


def inset_for(band: Band, tiles: Mask) -> Inset:
    """Return one with room round these tiles, or the whole image if that would save little."""
    tight = Inset.around(tiles)
    room = max(_MARGIN[0] * band.beam_pixels.max(), _MARGIN[1], TILE * max(tight.shape) / 4)
    loose = Inset.around(tiles, math.ceil(room / TILE))
    x, y = (TILE * low for low in loose.corner)
    sides = np.minimum(np.multiply(loose.shape, TILE), np.subtract(band.shape, (x, y))).tolist()
    inset = Inset((x, y), (sides[0], sides[1]), band.shape)
    return inset if inset.share <= _WORTHWHILE else Inset.of_all(band.shape)


def tiles_within(inset: Inset, rim: int = 0) -> Mask:
    """Return the tiles of an inset, less `rim` of them where it does not end with the image."""
    tiles, spans = np.zeros(tiles_of(inset.field), bool), []
    for span, side in zip(inset.box, inset.field, strict=True):
        last = -(-span.stop // TILE) - rim * (span.stop < side)
        spans.append(slice(span.start // TILE + rim * (span.start > 0), last))
    tiles[tuple(spans)] = True
    return tiles
