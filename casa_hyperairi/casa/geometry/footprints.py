"""Which of several images owns a piece of sky. As in tclean, it is the last one that covers it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.casa.geometry.frames import Direction, Site
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.engine.image.components import Points, direction_cosines, inside
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.sky import Sky

_OVERLAP_MARGIN = 1.6
"""Images cannot meet if their centres are over this many times the sum of their radii apart."""


@dataclass(frozen=True)
class Neighbours:
    """The other images of a run, by their place in its list."""

    before: Sequence[Layout] = ()
    after: Sequence[Layout] = ()
    _taken: dict[tuple[Grid, Direction], Mask] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.before or self.after)

    def taken(self, view: Layout) -> Mask:
        """Return the pixels of an image that later ones own."""
        if (key := (view.grid, view.centre)) not in self._taken:
            self._taken[key] = np.broadcast_to(False, view.grid.shape)
            if near := [other for other in self.after if may_overlap(view, other)]:
                pixels = np.indices(view.grid.shape, float).reshape(2, -1).T
                self._taken[key] = _covered(view, pixels, near).reshape(view.grid.shape)
        return self._taken[key]

    def owned(self, view: Layout, sky: Sky) -> Sky:
        """Return a sky without what belongs to the others. Points that none covers stay."""
        places = sky.points.positions
        beyond = ~inside(places, view.grid.shape) & _covered(view, places, self.before)
        kept = ~(beyond | _covered(view, places, self.after))
        points = Points(places[kept], sky.points.flux[kept])
        signed = np.broadcast_to(sky.signed, kept.shape)[kept]
        return Sky(sky.pixels * ~self.taken(view), points, signed)


def may_overlap(view: Layout, other: Layout) -> bool:
    there = _site(view).convert(other.centre, view.centre.frame)
    return there.separation(view.centre) < _OVERLAP_MARGIN * (view.grid.radius + other.grid.radius)


def _covered(view: Layout, positions: Vector, others: Sequence[Layout]) -> Mask:
    """Tell which positions, in the pixels of `view`, lie on any of the other images."""
    towards = direction_cosines(positions, view.grid) + np.array([0, 0, 1])
    covered = np.zeros(len(positions), bool)
    for other in others if len(positions) else ():
        turn, grid = _site(view).rotation(view.centre, other.centre), other.grid
        east, north, ahead = towards.T if turn is None else turn @ towards.T
        pixels = np.column_stack([-east, north]) / grid.cell + grid.reference_pixel
        covered |= inside(pixels, grid.shape) & (ahead > 0)
    return covered


def _site(layout: Layout) -> Site:
    return Site(layout.observation.position, layout.observation.epoch)
