"""Fitting the sources that lie beyond the edge of the image."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from casa_hyperairi.arrays import Cube, Vector
from casa_hyperairi.engine.data.sample import Sample
from casa_hyperairi.engine.image.components import direction_cosines, inside, phases
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.solver.safeguards.safeguard import Safeguard
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.outliers import Outlier, find_outlier

FAINTEST = 20.0
"""Times the noise of the band's image. The sidelobes of a fainter source are lost in that."""
_SAMPLE_SIZE = 400_000
"""Visibilities of the band."""
_FEWEST = 20_000
"""Of one plane."""


@dataclass
class _Motion:
    moving: bool = False
    """The last fit changed a source by more than a few sigma."""


@dataclass(frozen=True)
class Outside(Safeguard):
    """No PSF on the image's pixels reaches such a source, so it is fitted in a sample of the
    visibilities, as a point, and takes effect at major cycles."""

    name = "outside"
    spacing: int = 10
    """Iterations between major cycles while the sources still change."""
    memory: _Motion = field(default_factory=_Motion)

    def start(self, state: SolverState) -> None:
        """Refit the sources, since the last round's pixels had absorbed some of their flux."""
        self.memory.moving = not inside(state.data.sources.positions, state.band.shape).all()
        if self._refit(state, state.iterates.model):
            state.heat()

    def wants_major_cycle(self, state: SolverState) -> bool:
        since = state.record.iteration - state.data.cycles.iteration
        return self.memory.moving and since >= self.spacing

    def before_major_cycle(self, state: SolverState) -> None:
        self.memory.moving = self._refit(state, state.iterates.estimate)

    def _refit(self, state: SolverState, model: Cube) -> bool:
        band, sources = state.band, state.data.sources
        beyond = np.flatnonzero(~inside(sources.positions, band.shape))
        if not len(beyond) or not sees_beyond(band):
            return False
        left = Leftover(state, model)
        positions, flux = sources.positions.copy(), sources.flux.copy()
        for n in [*beyond, *beyond]:
            position, fitted = left.refit(positions[n], flux[:, n])
            if not inside(position[None], band.shape)[0]:
                positions[n], flux[:, n] = position, fitted
        state.data.sources = replace(sources, positions=positions, flux=flux)
        change = band.gather(abs(flux - sources.flux).max(axis=1)) / band.rms
        return bool(change.max() > FAINTEST / 4)


def sees_beyond(band: Band) -> bool:
    """Say whether the band is of one pointing, whose sky goes on beyond the image. Collective."""
    mosaic = band.gather(plane.operator.response is not None for plane in band.planes).any()
    return band.has_visibilities and not mosaic


class Leftover:
    """Samples of what a model leaves of my planes. Fits take their sources off. Collective."""

    def __init__(self, state: SolverState, model: Cube) -> None:
        self._band, self._sources, self._model = state.band, state.data.sources, model
        self._drawn: dict[int, Sample] = {}
        self._signed = state.settings.signed is not False
        cells = state.band.gather(side for term in state.band.terms for side in term.grid.cell)
        self.grid = Grid(state.band.shape, (cells[0], cells[1]))

    def _sample(self, k: int) -> Sample:
        """Draw it when it is first needed, since most searches find nothing to fit."""
        if k not in self._drawn:
            sky = self._sources.sky(k, self._model[k])
            count = max(_FEWEST, _SAMPLE_SIZE // self._band.size)
            self._drawn[k] = self._band.terms[k].sample(sky.pixels, count, sky.points)
        return self._drawn[k]

    @cached_property
    def _samples(self) -> list[Sample]:
        return self._band.map(self._sample, range(len(self._model)))

    def search(self) -> Outlier | None:
        """Return the clearest source in the plane with the least noise."""
        band, found = self._band, []
        k = int(band.rms.argmin()) - band.mine.start
        if 0 <= k < len(self._model):
            outlier = find_outlier(self._sample(k), self.grid, band.nthreads, self._signed)
            found = list(vars(outlier).values()) if outlier else []
        values = band.gather(found)
        return Outlier(*values) if len(values) else None

    def home_in(self, found: Outlier) -> tuple[Vector, Vector]:
        """Fit a roughly placed source on ever longer baselines."""
        position = np.divide([-found.east, found.north], self.grid.cell) + self.grid.reference_pixel
        longest = self._band.gather(sample.length.max() for sample in self._samples).max()
        flux, reach = np.zeros(len(self._samples)), 0.3 / found.cell
        for step in range(max(0, math.ceil(math.log(longest / reach, 1.5))) + 3):
            position, flux = self.refit(position, flux, reach * 1.5**step)
        return position, flux

    def refit(self, position: Vector, flux: Vector, reach: float = np.inf) -> tuple[Vector, Vector]:
        """Move a source by one Gauss-Newton step, and fit its flux, on baselines up to `reach`."""
        towards = direction_cosines(position + np.array([[0, 0], [1, 0], [0, 1]]), self.grid)
        rows, fitted = [], np.zeros_like(flux)
        for sample, before in zip(self._samples, flux, strict=True):
            wave = np.exp(1j * phases(sample.uvw, towards[:1])[0])
            sample.model[:] -= before * wave
            seen = (sample.data - sample.model) * wave.conj()
            weight = sample.weight * (sample.length <= reach)
            rates = 2 * np.pi * np.einsum("ai,ri->ar", towards[1:] - towards[0], sample.uvw)
            level = (weight * seen.real).sum() / (weight.sum() or 1)
            slope = level * np.einsum("ar,r->a", rates, weight * seen.imag)
            rows.append([*slope, *(level**2 * np.einsum("ar,br->ab", rates * weight, rates)).flat])
        sums = self._band.gather(np.ravel(rows)).reshape(-1, 6).sum(axis=0)
        position = position + np.linalg.lstsq(sums[2:].reshape(2, 2), sums[:2], 1e-6)[0]
        for k, sample in enumerate(self._samples):
            wave = np.exp(1j * phases(sample.uvw, direction_cosines(position[None], self.grid))[0])
            seen = ((sample.data - sample.model) * wave.conj()).real
            fitted[k] = np.average(seen, weights=sample.weight)
            fitted[k] = fitted[k] if self._signed else max(fitted[k], 0)
            sample.model[:] += fitted[k] * wave
        return position, fitted
