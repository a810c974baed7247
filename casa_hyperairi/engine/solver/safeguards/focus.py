"""Working only where there is emission."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Safeguard
from casa_hyperairi.engine.solver.search.detector import PSF_REACH, WIDTHS, Detector, broad_noise
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.terms.atlas import TILE, Regions, tile_totals, tiles_of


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
    """Until it reaches the noise, the search stops at this share of the peak, as CLEAN does."""
    dimmest: float = 0.3
    """The model's brightness, in sigma a beam, from which a tile holds emission."""
    margin: float = 1.5
    """Beams."""

    def start(self, state: SolverState) -> None:
        self._search(state)

    def after_iteration(self, state: SolverState, done: Iteration) -> None:
        level = state.level
        if not level.annealing and state.regions and self.joint and state.regions.band.whole:
            return  # Regions only grow from now on, and the prior already works everywhere.
        if level.age % (self.every * (1 + (level.settled > self.every))) == 0 or level.age == 2:
            self._search(state)

    def _search(self, state: SolverState) -> None:
        band, level, model = state.band, state.level, state.iterates.model
        depth = min(state.settings.noisescale, 1) * max(1, level.headroom / self.ahead)
        rms = (band.rms * level.floor * depth).astype(np.float32)
        beam, mine = float(band.beam_pixels.max()), rms[band.mine]
        sidelobes = self.sidelobes * (level.headroom > self.ahead)
        detect = Detector(beam, sidelobes, level.annealing)
        shape = tiles_of(band.shape)
        tiles, noise = np.zeros((len(model), *shape), bool), np.zeros((len(model), len(WIDTHS)))

        def search(k: int) -> Image:
            noise[k] = state.data.cached(
                ("broad", k), lambda: broad_noise(state.data.psf(k, PSF_REACH))
            )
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
