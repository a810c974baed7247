"""One model image on disk, and how its pixels lie against those of a run."""

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.frames import Site
from casa_hyperairi.casa.geometry.spectral_frames import frequencies_in
from casa_hyperairi.casa.images.coordinates import cube_coordinates
from casa_hyperairi.casa.images.files import open_image, stored_summary
from casa_hyperairi.casa.images.regridding import Regridder, cell_size, centred_grid, middle
from casa_hyperairi.casa.models.carried_components import carried
from casa_hyperairi.casa.models.mosaic_model import true_sky
from casa_hyperairi.casa.ms.layout import Layout, Route
from casa_hyperairi.casa.ms.request import POWERS
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.engine.image.components import Components, Points, inside
from casa_hyperairi.engine.image.sky import Sky, gain_at
from casa_hyperairi.errors import DataError

log = logging.getLogger(__name__)

_PER_PIXEL = ("", "jy", "jy/pixel", "jy/pix")
_NOTABLE_LOSS = 0.01
"""The share of a model's flux whose loss would show in a calibration."""


class ModelImage:
    """Holds no table open between reads. `role` is the parameter to blame for a fault."""

    def __init__(self, path: Path, role: str, layout: Layout) -> None:
        self.path, self._role, self._layout = path, role, layout
        with open_image(path, role) as image:
            self._coordinates, self._shape = image.coordinates, image.shape
            self.stokes_axis, self._stored_frequencies = image.stokes_axis, image.frequencies
            self.frequencies = frequencies_in(image, layout)
            self._regridder = Regridder(image, cube_coordinates(layout), layout.grid.shape)
        self.same_pixels = self._regridder.identical
        self.summary = stored_summary(path)
        """That of the thyperairi run which wrote it, or nothing."""
        self.specmode: str = self.summary.get("parameters", {}).get("specmode", "")
        made, mosaic = self.summary.get("parameters", {}), layout.mosaic
        self.power = POWERS[made.get("normtype", mosaic.normtype if mosaic else "flatnoise")]
        """A mosaic's model is the sky times this power of the response."""
        self._own = None if self.same_pixels else centred_grid(self._coordinates, self._shape)
        self._warned = False
        self._components: dict[str, Components] = {}

    def plane(self, channel: int = 0, stokes: str = "") -> Sky:
        """Return a channel in Jy/pixel, on the image's own pixels. `stokes` is the layout's."""
        stokes = stokes or self._layout.stokes
        # I and the parallel hands may stand in for one another, but nothing does for Q, U or V.
        if stokes not in self.stokes_axis and {stokes, self.stokes_axis[0]} & set(POLARISED):
            return Sky(np.zeros(self._shape, np.float32))
        with open_image(self.path, self._role, stokes) as image:
            pixels, valid = image.plane(channel)
            unit = image.unit.lower().replace(" ", "")
            if unit not in _PER_PIXEL:
                if unit != "jy/beam" or (beam := image.beam(channel)) is None:
                    raise DataError(
                        f"{image.name} is in {image.unit}. It must be in Jy/pixel, or in Jy/beam "
                        "with a beam."
                    )
                pixels *= math.prod(cell_size(image.coordinates)) / beam.area
        components = self._carried(stokes if stokes in self.stokes_axis else self.stokes_axis[0])
        points = components.plane(channel)
        shown = (gain_at(valid, points.positions) > 0) | ~inside(points.positions, self._shape)
        points = Points(points.positions, points.flux * shown)
        sky = Sky.from_whole(pixels * valid, points, components.signed)
        if (mosaic := self._layout.mosaic) and mosaic.predicting:
            return true_sky(sky, self.path, self._stored_frequencies[channel], stokes, self.power)
        return sky

    def is_blank(self, channel: int) -> bool:
        """Tell whether a channel is wholly masked, as one is whose data were all flagged."""
        with open_image(self.path, self._role, self._layout.stokes) as image:
            return not image.plane(channel)[1].any()

    def regrid(self, sky: Sky) -> Sky:
        """Move a plane on to the run's pixels, keeping the flux that lies on them."""
        pixels, places = sky.pixels, self._regridder.place(sky.points.positions)
        if not self.same_pixels and not self._warned:
            kept = self._regridder.deposit(np.abs(pixels)).sum(dtype=float)
            if kept < (1 - _NOTABLE_LOSS) * (whole := np.abs(pixels).sum(dtype=float)):
                share, self._warned = 100 * (1 - kept / whole), True
                log.info("%.0f%% of the flux of %s lies outside the image.", share, self.path)
        return Sky(self._regridder.deposit(pixels), Points(places, sky.points.flux), sky.signed)

    def overlaps(self) -> bool:
        """Tell whether it may share some sky with the run's image."""
        centre = self._layout.centre
        there = self._site().convert(middle(self._coordinates, self._shape), centre.frame)
        radius = math.hypot(*np.multiply(cell_size(self._coordinates), self._shape)) / 2
        return there.separation(centre) < radius + self._layout.grid.radius

    def view(self) -> Layout:
        """Return the way from the data to the pixels that `in_view` gives.

        These are its own, and so exact, unless they are turned or in another projection.
        """
        if self._own is None:
            return self._layout
        grid, centre, _ = self._own
        turn = self._site().rotation(self._layout.centre, centre)
        routes = self._layout.routes
        if turn is not None:
            routes = tuple(_turned(route, turn) for route in routes)
        return replace(self._layout, grid=grid, centre=centre, routes=routes)

    def in_view(self, sky: Sky) -> Sky:
        if self._own is None:
            return self.regrid(sky)
        padding = self._own[2]
        points = Points(sky.points.positions + [before for before, _ in padding], sky.points.flux)
        return Sky(np.pad(sky.pixels, padding), points, sky.signed)

    def _carried(self, stokes: str) -> Components:
        if stokes not in self._components:
            self._components[stokes] = carried(self.path, stokes, len(self.frequencies))
        return self._components[stokes]

    def _site(self) -> Site:
        return Site(self._layout.observation.position, self._layout.observation.epoch)


def _turned(route: Route, turn: Vector) -> Route:
    rotation = turn if route.rotation is None else turn @ route.rotation
    return replace(
        route, rotation=rotation, pointing=route.pointing and route.pointing.turned(turn)
    )
