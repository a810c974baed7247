"""A mosaic's stored model: the true sky in it, and what each pointing measures of that."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.casa.models.model_files import plane_beside
from casa_hyperairi.engine.data.weighting import on_grid
from casa_hyperairi.engine.image.components import Points, direction_cosines
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.terms.mosaic.pointing import Pointing, response_of, subbands
from casa_hyperairi.errors import DataError


def true_sky(sky: Sky, model: Path, frequency: float, stokes: str, power: int) -> Sky:
    """Take out of a plane of `model` the `power` of the response that it was made with."""
    if power == 0:
        return sky
    where = sky.pixels.shape, frequency, stokes
    weight, pb = (plane_beside(model, kind, *where) for kind in ("weight", "pb"))
    if weight is None:
        raise DataError(
            f"savemodel: a mosaic's model is the sky times its response, which is in the .weight "
            f"that was written with it, but {model} has none beside it. Put it back, or use "
            "calcpsf=True to take the response of the selected data. MODEL_DATA is left as it is."
        )
    response = response_of(weight)
    if pb is None or not pb.any():
        return sky.times(inverse_power(response, power))
    # The .pb of Taylor terms is the mean of the planes', and like tclean we ignore what it masks.
    whole = sky.times(inverse_power(np.where(pb > 0, pb, response), power))
    return Sky(whole.pixels * (pb > 0), whole.points, whole.signed)


def inverse_power(response: Image, power: int) -> Image:
    """Return the response to minus `power`, and 0 where there is none."""
    return np.power(response, -power, out=np.zeros_like(response), where=response > 1e-6)


def through_beam(
    sky: Sky, grid: Grid, pointing: Pointing, uvw: Vector, frequencies: Vector, accuracy: float
) -> NDArray[np.complex128]:
    """Return the visibilities of the true sky, for `uvw` in wavelengths at these frequencies."""
    values, sampled = np.zeros(len(uvw), np.complex128), on_grid(uvw, grid, standard=False)
    numbers = subbands(frequencies, frequencies.min(initial=np.inf))
    east, north, _ = direction_cosines(sky.points.positions, grid).T
    for number in np.unique(numbers):
        rows = numbers == number
        beam = pointing.beam(float(frequencies[rows].mean()))
        seen = Points(sky.points.positions, sky.points.flux * beam.at(east, north))
        values[rows] = seen.visibilities(uvw[rows], grid)
        values[rows & sampled] += beam.predict(sky.pixels, grid, uvw[rows & sampled], accuracy)
    return values
