"""Solving no more of a large image than holds emission.

The part that the dirty images point to is solved as an image of its own. The whole residual is
then made once, and searched. If it shows anything beyond the inset, the run begins again on a
larger one, or on the whole image.
"""

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from casa_hyperairi.arrays import Cube, Mask, Vector
from casa_hyperairi.engine.image.components import Components, inside
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.priors.prior import Prior, State
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.solver import inset_search as search
from casa_hyperairi.engine.solver.checkpoint import Checkpoint
from casa_hyperairi.engine.solver.data_term import DataTerm
from casa_hyperairi.engine.solver.detector import PSF_REACH, broad_noise
from casa_hyperairi.engine.solver.loop import solve
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.outcome import Progress, Solution
from casa_hyperairi.engine.solver.safeguards.outside import Outside
from casa_hyperairi.engine.solver.safeguards.safeguard import FITTED
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.solver.sources import spectral_slopes
from casa_hyperairi.engine.solver.stopping import depth_reached
from casa_hyperairi.engine.spectra.fit import noise_of_mean
from casa_hyperairi.engine.terms.atlas import TILE, lit_tiles, tile_totals, tiles_of_band
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.outliers import find_outlier
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.heap import release_freed_memory
from casa_hyperairi.stopwatch import Stopwatch

log = logging.getLogger(__name__)

_TRIES = 2
_RIM = 2
"""Tiles. Emission this near the edge of an inset may go on beyond it."""
_HELD = 5.0
"""The flux, in sigma, from which a tile of the model holds emission."""
_SAMPLE_SIZE = 50_000
_FINISHED = ("converged", "settled", "unfitted")


def takes_insets(prior: PriorSettings, settings: SolverSettings) -> bool:
    """Say whether the model will be zero away from emission, so that an inset loses nothing."""
    built_in = "sara" not in prior.deconvolver and prior.denoiser is None and prior.shelf is None
    return built_in and settings.accelerate and not settings.without & {"focus", "outside"}


@dataclass(frozen=True)
class Field:
    """What `solve` takes, for the whole image. Its planes may be unprepared."""

    band: Band
    build: Callable[[Band, Inset], Prior]
    """Returns the prior for the band of an inset."""
    settings: SolverSettings
    start: SkyCube | None = None
    support: Mask | None = None
    checkpoint: Checkpoint | None = None
    observer: Callable[[Progress], None] | None = None
    stopwatch: Stopwatch = dataclasses.field(default_factory=Stopwatch)
    guide: Cube | None = None
    """A model that steers the prior, which may then find emission that no dirty image shows."""


def solve_field(field: Field) -> tuple[Band, Solution]:
    """Return the whole band with its noise levels, and the solution on all pixels. Collective."""
    keeper = _Keeper(field.checkpoint, field.band)
    inset, tries = keeper.inset or _first_inset(field), keeper.tries
    while not inset.whole:
        log.info("Solving the %d x %d pixels from [%d, %d].", *inset.shape, *inset.corner)
        keeper.inset, keeper.tries = inset, tries
        attempt = _Attempt(field, inset)
        if (wider := attempt.run(keeper)) is None:
            return attempt.band, attempt.solution
        del attempt
        tries += 1
        inset = wider if tries < _TRIES else Inset.of_all(field.band.shape)
        log.info("The residual of the whole image calls for more pixels: beginning again.")
    keeper.inset = inset
    band = _prepared(field, inset)
    return band, _solve(field, band, inset, keeper)


class _Keeper:
    """A checkpoint that also holds which inset its state is of."""

    def __init__(self, checkpoint: Checkpoint | None, band: Band) -> None:
        self._checkpoint, self._stored = checkpoint, checkpoint.load() if checkpoint else None
        self.inset, self.tries = Inset.of_all(band.shape) if self._stored else None, 0
        entry = self._stored.scalars.get("inset") if self._stored else None
        if entry and _has_insets(band):
            self.inset = Inset(tuple(entry["corner"]), tuple(entry["shape"]), band.shape)
            self.tries = entry["tries"]
        elif entry:
            log.info(
                "The checkpoint is of an inset, and this run needs all pixels: starting afresh."
            )
            self._stored = None

    def load(self) -> State | None:
        stored, self._stored = self._stored, None
        return stored

    def due(self) -> bool:
        return bool(self._checkpoint and self._checkpoint.due())

    def save(self, state: State) -> None:
        if self.inset and not self.inset.whole:
            state.scalars["inset"] = asdict(self.inset) | {"tries": self.tries}
        if self._checkpoint:
            self._checkpoint.save(state)


def _has_insets(band: Band) -> bool:
    return bool(band.gather(plane.prepare is not None for plane in band.planes).all())


def _first_inset(field: Field) -> Inset:
    band, start = field.band, field.start
    beyond = start is not None and not inside(start.components.positions, band.shape).all()
    if beyond or not _has_insets(band):
        return Inset.of_all(band.shape)
    models = start.components.deposited(start.pixels) if start else None, field.guide
    images = (image for model in models if model is not None for image in model)
    known = lit_tiles(band, images)
    return search.inset_for(band, search.dirty_tiles(band, field.support, known))


def _prepared(field: Field, inset: Inset) -> Band:
    band = field.band
    if inset.whole and not band.gather(bool(plane.prepare) for plane in band.planes).any():
        return band

    def prepare(plane: Plane) -> Plane:
        return plane.prepare(inset, band.threads_per_plane) if plane.prepare else plane

    with field.stopwatch("gridding"):
        planes = band.map(prepare, band.planes)
    release_freed_memory()
    return Band(planes, inset.shape, band.comm, band.nthreads)


def _solve(field: Field, band: Band, inset: Inset, keeper: _Keeper) -> Solution:
    settings, start = field.settings, field.start
    if not inset.whole:
        depth = settings.depth and partial(settings.depth, inset=inset)
        settings = replace(settings, without=settings.without | {Outside.name}, depth=depth)
    return solve(
        band,
        field.build(band, inset),
        settings,
        start=None if start is None else inset.cut(start.pixels),
        start_components=_moved(start.components, -np.array(inset.corner)) if start else None,
        support=None if field.support is None else inset.cut(field.support),
        checkpoint=keeper if field.checkpoint else None,
        observer=field.observer,
        stopwatch=field.stopwatch,
    )


def _moved(components: Components, by: Vector) -> Components:
    return replace(components, positions=components.positions + by)


class _Attempt:
    """One inset. If it serves, `band` and `solution` are those of the whole image."""

    def __init__(self, field: Field, inset: Inset) -> None:
        self._field, self._inset, self._small = field, inset, _prepared(field, inset)
        pairs = zip(field.band.planes, self._small.planes, strict=True)
        planes = [
            replace(p, noise=own.noise, operator=replace(p.operator, norm=own.operator.norm))
            for p, own in pairs
        ]
        self.band = Band(planes, inset.field, field.band.comm, field.band.nthreads)

    def run(self, keeper: _Keeper) -> Inset | None:
        """Return a larger inset if this one does not serve."""
        field, band, inset = self._field, self.band, self._inset
        small, everything = _solve(field, self._small, inset, keeper), Inset.of_all(inset.field)
        with field.stopwatch("gridding"):
            self.solution = self._on_all_pixels(small)
        levels = band.rms * small.noise / (band.noise * field.settings.noisescale)
        pairs = zip(inset.cut(self.solution.residual), small.residual, strict=True)
        # Far from the centre of a wide field the sky curves otherwise than an inset supposes.
        wrong = (band.gather(abs(exact - own).max() for exact, own in pairs) > levels).any()
        if wrong or not self._deep_enough():
            return everything
        found = self._emission(small, levels)
        if (found & ~search.tiles_within(inset, _RIM)).any():
            return search.inset_for(band, found | search.tiles_within(inset))
        return everything if self._sees_outside(small) else None

    def _on_all_pixels(self, small: Solution) -> Solution:
        band, inset, signed = self.band, self._inset, small.constraint.signed
        components = _moved(small.components, np.array(inset.corner))
        model, residual = inset.paste(small.model), band.zeros()
        slopes = spectral_slopes(band, components.flux)

        def fill(k: int) -> None:
            points = replace(components.plane(k), slope=None if slopes is None else slopes[k])
            exact = band.planes[k].operator.exact_residual
            residual[k] = exact(model[k], band.threads_per_plane, points)

        band.map(fill, range(len(model)))
        signed = signed if isinstance(signed, bool) else inset.paste(signed)
        constraint = Constraint(self._field.support, signed)
        return replace(
            small, model=model, residual=residual, components=components, constraint=constraint
        )

    def _deep_enough(self) -> bool:
        """Say whether a stop at `threshold` or `nsigma` holds for the whole image."""
        settings, whole = self._field.settings, self.solution
        if whole.stop_reason not in ("threshold", "nsigma"):
            return True
        measure = settings.depth or partial(Misfit.of, self.band, whole.constraint)
        return bool(depth_reached(measure(whole.residual), settings))

    def _emission(self, small: Solution, levels: Vector) -> Mask:
        """Return the tiles in which the whole residual, or the model, shows any."""
        band, field, data = self.band, self._field, DataTerm(self._small, Stopwatch())
        planes = range(len(band.planes))
        broad = band.gather(np.ravel([broad_noise(data.psf(k, PSF_REACH)) for k in planes]))
        found = search.residual_tiles(
            band,
            list(self.solution.residual),
            levels * min(field.settings.noisescale, 1),
            broad.reshape(band.size, -1),
            field.support,
            signed=field.settings.signed is not False,
            unfinished=small.stop_reason not in _FINISHED,
        )
        pairs = zip(small.whole(), levels[band.mine], strict=True)
        held = tiles_of_band(self._small, [tile_totals(abs(x)) > _HELD * rms for x, rms in pairs])
        x, y = (low // TILE for low in self._inset.corner)
        found[x : x + held.shape[0], y : y + held.shape[1]] |= held
        return found

    def _sees_outside(self, small: Solution) -> bool:
        """Say whether a source beyond the whole image may need modelling."""
        band, whole = self.band, self.solution
        unfitted = Misfit.of(self._small, small.constraint, small.residual).rms > FITTED * band.rms
        if not unfitted.any() and small.constraint.signed is False:
            return False
        k, flux = int(band.rms.argmin()) - band.mine.start, []
        if 0 <= k < len(band.planes) and (draw := band.planes[k].operator.sample):
            sample = draw(whole.model[k], _SAMPLE_SIZE, whole.components.plane(k))
            found = find_outlier(sample, Grid(band.shape, sample.cell), band.nthreads)
            flux = [abs(found.flux)] if found else []
        return bool((band.gather(flux) > Outside.faintest * noise_of_mean(band.rms)).any())
