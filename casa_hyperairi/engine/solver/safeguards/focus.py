"""Working only where there is emission."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.measurement.sums import robust_rms
from casa_hyperairi.engine.priors.atlas import TILE, Regions, tile_totals, tiles_of
from casa_hyperairi.engine.solver.data_term import DataTerm
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Safeguard
from casa_hyperairi.engine.solver.state import SolverState

WIDTHS = (1, 3, 5, 9)
"""Tiles. Broad emission is sought in squares of these widths."""
_MANY = 100
"""So many squares are enough to measure their spread."""


@dataclass(frozen=True)
class Focus(Safeguard):
    """Most of an image is empty sky, on which a denoiser spends its time and lets in noise. So
    the prior works only near the model's emission, and near what the residual shows on any scale.
    The whole residual is searched again every few iterations, to the end of the run."""

    name = "focus"
    joint: bool
    """The planes are tied together, so their mean is searched too, and they share regions."""
    every: int = 4
    ahead: float = 8.0
    """While annealing, the search goes this many times deeper than the prior's noise level."""
    sidelobes: float = 0.3
    """Until it reaches the noise, what is below this share of the peak waits, as in CLEAN."""
    dimmest: float = 0.3
    """The model's brightness, in sigma a beam, from which a tile holds emission."""
    margin: float = 1.5
    """Beams."""

    def start(self, state: SolverState) -> None:
        state.regions = None
        self._search(state)

    def after_iteration(self, state: SolverState, done: Iteration) -> bool:
        level = state.level
        if level.age % (self.every * (1 + (level.settled > self.every))) == 0 or level.age == 2:
            self._search(state)
        return False

    def _search(self, state: SolverState) -> None:
        band, level, model = state.band, state.level, state.iterates.model
        depth = min(state.settings.noisescale, 1) * max(1, level.headroom / self.ahead)
        rms = (band.rms * level.floor * depth).astype(np.float32)
        beam, mine = float(band.beam_pixels.max()), rms[band.mine]
        sidelobes = self.sidelobes * (level.headroom > self.ahead)
        detect = _Detector(beam, sidelobes, level.annealing)
        shape = tiles_of(band.shape)
        tiles, noise = np.zeros((len(model), *shape), bool), np.zeros((len(model), len(WIDTHS)))

        def search(k: int) -> Image:
            noise[k] = state.data.cached(("broad", k), lambda: _broad_noise(state.data, k))
            residual = state.data.residual(k, model[k]) / mine[k]
            signed = state.constraint.may_be_negative(k) is not False
            tiles[k] = detect(residual, noise[k], signed, band.size**2 if self.joint else 1)
            tiles[k] |= self._lit(model[k], mine[k], beam)
            return np.asarray(residual / mine[k])

        if self.joint and band.size > 1:
            weight = float((rms**-2.0).sum(dtype=float))
            mean = band.total(search) / np.float32(weight**0.5)
            signed = band.gather(state.constraint.signed is not False for _ in model).any()
            least = band.gather(noise.ravel()).reshape(band.size, -1).mean(axis=0)
            tiles |= detect(mean, least, bool(signed))
            for k, image in enumerate(model):
                tiles[k] |= self._lit(image, weight**-0.5, beam)
        else:
            band.map(lambda k: search(k).size, range(len(model)))
        reach = 1 + 2 * max(1, round(self.margin * beam / TILE))
        tiles = ndimage.maximum_filter(tiles, (1, reach, reach))
        if state.regions and not level.annealing:
            tiles |= state.regions.tiles
        common = band.comm.sum(np.asarray(tiles.any(axis=0)))
        if self.joint:
            tiles[:] = common
        state.regions = Regions.of(tiles, common, band.shape)
        if not state.regions.band.whole or band.gather(~t.all() for t in tiles).any():
            state.note(self.name)

    def _lit(self, model: Image, rms: float, beam: float) -> Mask:
        """Return the tiles in which the model holds a sigma of flux, or is that bright."""
        return np.asarray(
            tile_totals(abs(model)) > rms * min(1, self.dimmest * TILE**2 / (1.13 * beam**2))
        )


@dataclass(frozen=True)
class _Detector:
    beam: float
    """In pixels."""
    sidelobes: float
    """What is below this share of the highest peak on its scale does not count."""
    annealing: bool
    """The residual still holds sidelobes, which a detection must stand out from as from noise."""

    def __call__(self, image: Image, noise: Vector, signed: bool, trials: int = 1) -> Mask:
        """Return the tiles of what stands out in an image whose rms should be 1."""

        def chance(scale: float) -> float:
            """Return a height, in sigma, that noise on this scale seldom reaches anywhere."""
            return math.sqrt(2 * math.log(max(trials * image.size / scale**2, 1000))) + 0.5

        def above(view: Image, least: float) -> Mask:
            view = abs(view) if signed else view
            return view > max(least, self.sidelobes * view.max())

        rms = robust_rms(image)
        peaks = tile_totals(abs(image) if signed else image, np.maximum)
        cluttered = self.annealing and peaks.size > _MANY * WIDTHS[-1] ** 2
        clutter = max(1, rms) if cluttered else 1
        found = above(peaks, clutter * chance(self.beam))
        means = tile_totals(image) / TILE**2
        for width, share in zip(WIDTHS, noise, strict=True):
            # What a finer scale has found must not pass for broad emission around it.
            broad, rest = (
                ndimage.uniform_filter(tiles, width, mode="constant")
                for tiles in (means, means * ~found)
            )
            # Weights that favour long baselines leave less broad noise than the PSF implies.
            if means.size > _MANY * width**2:
                spread = robust_rms(broad)
                share = min(share, spread / (rms or 1))
                if cluttered:
                    share = max(share, spread)
            least = max(share, 0.5 / (TILE * width)) * chance(TILE * width)
            seen = above(broad, least) & ((abs(rest) if signed else rest) > least)
            found |= ndimage.maximum_filter(seen, max(1, width - 2))
        return np.asarray(found)


def _broad_noise(data: DataTerm, k: int) -> Vector:
    """Return the share of the noise that a mean over each width leaves, by the PSF."""
    psf = data.psf(k, TILE * WIDTHS[-1])
    offsets = abs(np.arange(len(psf)) - len(psf) // 2)
    shares = []
    for width in TILE * np.array(WIDTHS):
        near = offsets < width
        overlap = (1 - offsets[near] / width) / width
        shares.append(np.einsum("xy,x,y->", psf[np.ix_(near, near)], overlap, overlap))
    return np.asarray(np.sqrt(np.clip(shares, 0, 1)))
