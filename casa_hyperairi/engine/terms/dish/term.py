"""The data term of one plane of a single dish's map.

The model is the sky times the primary beam R, so the dish sees B (model / R). The map also holds
sky that the model does not cover. Its own deconvolution says how much, and that is taken off.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA
from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.image.sky import NO_POINTS, Sky
from casa_hyperairi.engine.terms.dish.cells import PER_BEAM
from casa_hyperairi.engine.terms.dish.dish_map import DishMap
from casa_hyperairi.engine.terms.norm import top_eigenvalue
from casa_hyperairi.engine.terms.plane import Plane

WEAKEST_GAIN = 0.2
"""Where the primary beam is weaker, as under tclean's pblimit, the sky counts as outside."""
_SPLIT_ERROR = 0.1
"""The share by which what is taken off for the sky outside may be wrong."""
_LEAST_TRUST = 0.2
"""The least factor on a cell's residual. With less, the iteration would never fit it."""
_MOST_EVENING = 30.0
"""The most by which the weights of the dish's longer spacings exceed that of its zero spacing."""


class DishTerm:
    """`gain` is the primary beam, and `weight` a factor on what the measured noise gives."""

    def __init__(self, seen: DishMap, gain: Image, weight: float = 1.0) -> None:
        self.cells = cells = seen.cells
        self.beam, self.detuning, self._weight = seen.beam, seen.detuning, weight
        self.gain = gain * (gain > WEAKEST_GAIN)
        self._to_sky = np.divide(1, gain, out=np.zeros_like(gain), where=self.gain > 0)
        self._transfer = seen.beam * cells.sharpening
        self.sky, self.rms = seen.deconvolved(), seen.rms
        """The dish's own estimate of the sky, and its noise, in Jy/cell."""
        modelled = cells.summed(self.gain > 0) / cells.area
        self.outside = cells.filtered(self.sky * (1 - modelled), seen.beam)
        filled = np.where(seen.valid, seen.values, cells.filtered(self.sky, seen.beam))
        self.values = filled - self.outside
        half_beam = cells.gaussian(PER_BEAM / FWHM_PER_SIGMA / 2)
        self._mapped = (2 * cells.filtered(seen.valid * 1.0, half_beam) - 1).clip(0, 1)
        # Weighting by the mean primary beam keeps the noise of the model even, as a mosaic's is.
        whole, divided = (self.observe(image) for image in (self.gain, np.sign(self.gain)))
        self._flat = (whole / divided.clip(1e-6 * cells.area)).clip(WEAKEST_GAIN, 1)
        self._taper, self._filter = self._mapped, np.zeros(1)

    def observe(self, model: Image) -> Vector:
        """Return the map in Jy/cell of a model in Jy/pixel."""
        return self.cells.filtered(self.cells.summed(model * self._to_sky), self._transfer)

    def as_model(self) -> Image:
        """Return the sky that the dish shows by itself, as a model."""
        sharp = self.cells.filtered(self.sky, self.cells.sharpening)
        return np.asarray(self.cells.spread(sharp / self.cells.area) * self.gain)

    def left(self, model: Image) -> Vector:
        """Return what a model leaves of the map, in Jy/cell."""
        return np.asarray(self._mapped * (self.values - self.observe(model)))

    def scaled(self, factor: float) -> "DishTerm":
        """Return it with its flux multiplied."""
        dish = copy.copy(self)
        dish.values, dish.outside, dish.sky = (
            factor * x for x in (self.values, self.outside, self.sky)
        )
        dish.rms = factor * self.rms
        return dish

    def noise_image(self, rng: np.random.Generator) -> Image:
        """Return its part of the dirty image of new noise, once it has been added to a plane."""
        return self._image(self.rms * rng.standard_normal(self.cells.shape))

    def added_to(self, plane: Plane) -> Plane:
        """Return the plane of both instruments, given that of the interferometer."""
        dish, array = self._weighted_for(plane), plane.operator

        def apply(model: Image, nthreads: int = 1) -> Image:
            return array.apply(model, nthreads) + dish._image(dish.observe(model))

        def residual(model: Image, nthreads: int = 1, points: Points | None = None) -> Image:
            whole = Sky(model, points or NO_POINTS).whole()
            return array.exact_residual(model, nthreads, points) + dish.residual(whole)

        point = np.zeros_like(plane.dirty)
        point[len(point) // 2, point.shape[1] // 2] = 1
        doubled = np.pad(apply(point), [(side - side // 2, side // 2) for side in point.shape])
        bound = max(array.norm, top_eigenvalue(apply, doubled, 0.02).bound)
        return replace(
            plane,
            dirty=plane.dirty + dish._image(dish.values),
            operator=replace(array, apply=apply, exact_residual=residual, norm=bound),
            noise=plane.noise * math.sqrt(array.norm / bound),
            dish=dish,
        )

    def residual(self, model: Image) -> Image:
        """Return its part of the residual of the plane that it was added to."""
        return self._image(self.values - self.observe(model))

    def feathered(self, residual: Image, model: Image, beam_area: float) -> Image:
        """Return an interferometer's residual, in Jy for a beam of so many pixels, with the dish's
        in place of its short spacings."""
        missing = beam_area * self.left(model) - self._mapped * self.observe(residual)
        return np.asarray(residual + self.gain * self.cells.spread(missing / self.cells.area))

    def _weighted_for(self, plane: Plane) -> "DishTerm":
        """Weigh by the noise, but as Briggs does, let no spacing far outweigh the array's densest.

        The step is set by the greatest weight, and would otherwise be too short for the array.
        """
        dish, most = copy.copy(self), plane.operator.norm / self.cells.area
        weight = min(self._weight * (plane.rms / self.rms) ** 2, _MOST_EVENING * most)
        dish._filter = weight / (1 + weight * abs(self.beam) ** 2 / most)
        errors = _SPLIT_ERROR * self.outside * PER_BEAM * math.sqrt(weight) / plane.rms
        dish._taper = self._mapped * self._flat * np.maximum(1 / np.hypot(1, errors), _LEAST_TRUST)
        return dish

    def _image(self, values: Vector) -> Image:
        cells = self.cells
        weighted = self._taper * cells.filtered(self._taper * values, self._filter)
        return np.asarray(
            cells.spread(cells.filtered(weighted, self._transfer.conj())) * self._to_sky
        )
