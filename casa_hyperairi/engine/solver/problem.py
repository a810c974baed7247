"""What a reconstruction is given, and the frozen problem that one round of it solves."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Cube, Mask, Vector
from casa_hyperairi.engine.data.averaging import OutOfReach, reach_for
from casa_hyperairi.engine.data.flags import Flags
from casa_hyperairi.engine.image.components import Components, inside
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.priors.prior import Prior
from casa_hyperairi.engine.solver.outcome import Correction, Validation
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.solver.sources.sources import Sources
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.dish.scale import FluxScale
from casa_hyperairi.engine.terms.dish.single_dish import SingleDish
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.heap import release_freed_memory
from casa_hyperairi.meter import metered
from casa_hyperairi.stopwatch import Stopwatch

_VIEWS = ("window", "flags", "evened", "correction", "descents")
_NOTES = ("validation", "descents")


@dataclass(frozen=True, eq=False)
class Given:
    """All that is known before the first round, for the whole image. Planes may be unprepared."""

    band: Band
    build: Callable[[Band, Inset], Prior]
    """Returns the prior for the band of an inset."""
    settings: SolverSettings
    start: SkyCube | None = None
    support: Mask | None = None
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    guide: Cube | None = None
    """A model that steers the prior, which may then find emission that no dirty image shows."""
    validation: Validation | None = None
    """The depth to go to, if an earlier reconstruction of these data has found it."""
    dish: SingleDish | None = None
    """Its terms are added to those of `band`, whose planes must then be prepared."""
    warm: bool = False
    """`start` is near the solution and convolution is exact, so half the settling will do."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Images and positions are those of the `window`. Every method is collective."""

    given: Given
    flags: Flags
    whole: Band
    """The data terms of the whole image, without the flagged data."""
    window: Inset
    band: Band
    """The same for the window, ready to be solved."""
    constraint: Constraint
    start: Cube | None
    sources: Sources
    validation: Validation | None = None
    """How deep these data let the model go, once that is known."""
    widened: bool = False
    """The window is not the first that was tried."""
    evened: bool = False
    """`band` has more even weights than `whole`."""
    confined: bool = False
    """The support is narrower than that which was given."""
    retreats: int = 0
    """How often the steps have been shortened."""
    convex: bool = False
    """SARA stands in for the prior that was asked for."""
    polish: bool = False
    """`start` is SARA's finished image, which the prior is only to polish."""
    onward: Cube | None = None
    """The last round's model, which a local revision goes on from. No later round does."""
    correction: Correction | None = None
    """What `whole` and `band` are corrected by. A light curve's position is in the whole image."""
    descents: int = 0
    """How often a correction has been sought."""
    dish_scale: FluxScale | None = None
    wavered: bool = False
    """All data that were left out have been taken back, so to judge them would go in a circle."""

    @classmethod
    def first(
        cls,
        given: Given,
        window: Inset,
        flags: Flags | None = None,
        evened: bool = False,
        correction: Correction | None = None,
        descents: int = 0,
    ) -> "Problem":
        """Return the problem as it was given, on a window and with these views of its data."""
        flags = flags or Flags()
        with given.stopwatch("gridding"):
            whole = _without(given.band, flags)
            whole = correction.applied(whole) if correction else whole
            scale, calibrated = None, bool(correction) or given.settings.selfcal.mode == "none"
            if given.dish:
                whole, scale = given.dish.added_to(whole, calibrated or descents > 0)
            band = _prepared(whole, window)
            band = band.viewed(lambda term, _, n: term.evened(n)) if evened else band
        start, points = None, Components.none(len(band.planes))
        if given.start is not None:
            start, points = window.cut(given.start.pixels), given.start.components
            points = replace(points, positions=points.positions - window.corner)
        support = _observed(band, None if given.support is None else window.cut(given.support))
        constraint = Constraint(support, given.settings.signed is True)
        model = constraint, start, Sources.of(points, band)
        views: dict[str, Any] = {"evened": evened, "correction": correction, "descents": descents}
        views["dish_scale"] = scale
        return cls(given, flags, whole, window, band, *model, given.validation, **views)

    def afresh(self, **changes: Any) -> "Problem":
        """Return the problem as it was given, but for these views of its data, and `changes`.

        Sources outside the image stay, since no view moves them.
        """
        views = {name: changes.pop(name, getattr(self, name)) for name in _VIEWS}
        fresh = Problem.first(self.given, **views)
        sources = (
            self.outside_sources(fresh.sources) if fresh.window == self.window else fresh.sources
        )
        kept: dict[str, Any] = {
            "sources": sources,
            "widened": self.widened,
            "wavered": self.wavered,
        }
        return replace(fresh, **kept | changes)

    @property
    def settings(self) -> SolverSettings:
        """Those that were given, but SARA always runs to its end."""
        settings = self.given.settings
        if self.convex:
            kept = {name: getattr(settings, name) for name in ("noisescale", "signed", "without")}
            return SolverSettings(**kept)
        if settings.depth and not self.window.whole:
            return replace(settings, depth=partial(settings.depth, inset=self.window))
        return settings

    @property
    def level(self) -> Vector:
        """The prior's final noise level over the thermal one, for each plane of the band."""
        return np.array(self.validation.level) if self.validation else np.ones(self.band.size)

    def positive(self) -> "Problem":
        """Return it without the negative sky that signed='auto' has allowed."""
        signed = self.settings.signed is True
        return replace(self, constraint=replace(self.constraint, signed=signed))

    def outside_sources(self, others: Sources | None = None) -> Sources:
        """Return its points that lie beyond the image, after those of `others` that lie within."""
        sources, shape = self.sources.without_cores(), self.band.shape
        beyond = sources.only(~inside(sources.positions, shape))
        if others is None:
            return beyond
        within = others.only(inside(others.positions, shape))
        return within.with_points(beyond.positions, beyond.flux)

    def prior(self) -> Prior:
        prior = self.given.build(self.band, self.window)
        if not self.convex:
            return prior
        from casa_hyperairi.engine.priors.sara.prior import SaraPrior

        return SaraPrior(self.band, prior.schedule.checked_by == "band", self.given.stopwatch)

    def is_solved_like(self, other: "Problem") -> bool:
        """Say whether the two differ at most in what has been found to need no change."""
        names = (entry.name for entry in fields(self) if entry.name not in _NOTES)
        same = all(getattr(self, name) is getattr(other, name) for name in names)
        return same and np.array_equal(self.level, other.level)


def require_reach(band: Band, positions: Vector) -> None:
    """Raise `OutOfReach` if averaging has smeared points at these pixels. Collective."""
    if (needed := reach_for(positions, band.shape)) > band.reach:
        raise OutOfReach(needed)


def _without(band: Band, flags: Flags) -> Band:
    if not flags:
        return band
    return band.viewed(lambda term, k, n: term.only(partial(flags.keeps, band.planes[k].index), n))


def _prepared(band: Band, window: Inset) -> Band:
    if window.whole and not band.gather(bool(plane.prepare) for plane in band.planes).any():
        return band

    def prepare(plane: Plane) -> Plane:
        if plane.prepare is None:
            return plane
        return replace(plane.prepare(window, band.threads_per_plane), index=plane.index)

    with metered("Gridding", len(band.planes)):
        planes = band.map(prepare, band.planes)
    release_freed_memory()
    return Band(planes, window.shape, band.comm, band.nthreads)


def _observed(band: Band, support: Mask | None) -> Mask | None:
    """Return the support less the pixels that the data say nothing about."""
    masks = [plane.operator.observed for plane in band.planes]
    if all(mask is None for mask in masks):
        return support
    observed = np.array([np.ones(band.shape, bool) if mask is None else mask for mask in masks])
    return observed if support is None else observed & support
