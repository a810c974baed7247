"""The figures of a region of the model, each with its error."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.casa.images.coordinates import Coordinates
from casa_hyperairi.casa.images.files import is_edited, open_image
from casa_hyperairi.casa.images.regions import draw_region, is_region, read_text
from casa_hyperairi.casa.images.regridding import direction_of
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.casa.models.carried_components import carried
from casa_hyperairi.casa.models.stored_draws import StoredDraws
from casa_hyperairi.casa.ms.request import POWERS
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA
from casa_hyperairi.engine.image.components import Components, inside
from casa_hyperairi.engine.image.figures import ARCSEC
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.uncertainty.sharp import pooled, smoothed, with_floor
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.report.finished_run import FinishedRun


class _Plane(NamedTuple):
    """Arrays run over the model, and then over the skies that the draws' errors would imply."""

    fluxes: Vector
    peaks: Vector
    moments: Vector
    """(skies, 5): the flux times x, y, xx, xy and yy, in pixels."""
    noise: float
    """That of a flux in the region, if the sky is empty."""
    cut: float
    """How far its flux depends on the way in which components are put on pixels."""


@casa_log()
def measure(
    imagename: str | os.PathLike[str], region: str = "", pbcor: bool = False, stokes: str = ""
) -> dict[str, Any]:
    """Measure a region of a run that was made with `nrealizations`.

    Args:
        imagename: That of the run.
        region: CRTF text or a file of it, as for `mask`. Left empty, it is the whole image.
        pbcor: Whether to take out the primary beam. Otherwise figures are of what `.model` holds.
        stokes: A plane of the Stokes axis. Left empty, it is the first.

    Returns:
        A dictionary, in which each figure has its standard error under the same key plus `_error`.
        `flux` in Jy, and `peak` in Jy per beam of `.sharp`, are lists with an entry for each of
        `frequencies`. The others are of the whole band: `integral` in Jy km/s, `alpha`,
        `position` (the centroid's longitude and latitude in degrees, with errors in arcseconds) and
        `size` (the major and minor FWHM in arcseconds and the angle in degrees of the Gaussian
        with the same second moments). What is not defined is NaN.

    Raises:
        ParameterError: The region or the Stokes parameter cannot be used.
        DataError: The run has no draws, or its model has been edited.
    """
    run = _opened(imagename, stokes)
    product, frequencies = run.open("model"), run.column("frequencies")
    with open_image(product.path, "imagename") as image:
        coordinates = image.coordinates
    masks = _masks(run, region, coordinates)
    components = carried(product.path, run.stokes, len(frequencies))
    planes = [_plane(run, k, masks[k], pbcor, components) for k in run.filled]
    fluxes, peaks, moments, noise, cut = (np.array(column) for column in zip(*planes, strict=True))
    scatter, rms = _error(fluxes.T), run.column("rms")[run.filled]
    if run.summary["parameters"]["specmode"] == "mvc":
        scatter = pooled(scatter, rms, fluxes.shape[1] - 1)
    flux_error = with_floor(np.hypot(scatter, cut), fluxes[:, 0], noise)
    weights = (noise.max() / rms) ** 2
    speeds = abs(run.column("widths") / frequencies)[run.filled] * LIGHT_SPEED / 1e3
    with np.errstate(all="ignore"):
        band = np.einsum("p,pnm->nm", weights, moments) / (weights @ fluxes)[:, None]
        alphas = _indices(frequencies[run.filled], fluxes, flux_error)

    def by_channel(values: Vector) -> list[float]:
        whole = np.full(len(frequencies), np.nan)
        whole[run.filled] = values
        return list(whole.tolist())

    floor = float(np.linalg.norm(speeds * noise))
    integrals = speeds @ fluxes
    return {
        "frequencies": frequencies.tolist(),
        "flux": by_channel(fluxes[:, 0]),
        "flux_error": by_channel(flux_error),
        "peak": by_channel(peaks[:, 0]),
        "peak_error": by_channel(_error(peaks.T)),
        "integral": float(integrals[0]),
        "integral_error": float(
            with_floor(np.hypot(_error(integrals), speeds @ cut), integrals[0], floor)
        ),
        "alpha": float(alphas[0]),
        "alpha_error": float(_error(alphas)),
        **_shape(band, product.grid.cell, coordinates),
    }


def _opened(imagename: str | os.PathLike[str], stokes: str) -> FinishedRun:
    run = FinishedRun.load(os.fspath(imagename))
    if stokes and stokes not in run.stokes_axis:
        raise ParameterError(f"stokes={stokes!r} must be one of the run's: {run.stokes_axis}.")
    if not run.has("draws"):
        raise DataError(
            f"imagename: {imagename} has no draws, from which errors are found. Repeat its call "
            "with nrealizations=16."
        )
    if is_edited(Path(f"{run.imagename}.model")):
        raise DataError(f"imagename: {imagename}.model has been edited, so its draws do not apply.")
    return run.for_stokes(stokes or run.stokes_axis[0])


def _masks(run: FinishedRun, region: str, coordinates: Coordinates) -> list[Mask]:
    shape, count = run.open("model").grid.shape, len(run.summary["frequencies"])
    if not isinstance(region, str | os.PathLike):
        raise ParameterError(f"region={region!r} must be CRTF text, or the name of a file of it.")
    if not (text := os.fspath(region)):
        return [np.ones(shape, bool)] * count
    text = read_text(Path(text)) if os.path.isfile(text) else text  # noqa: PTH113 - long names
    if not is_region(text):
        raise ParameterError(
            f"region={os.fspath(region)[:200]!r} is neither a file of regions nor one such as "
            "'circle[[64pix, 64pix], 10pix]'."
        )
    place = run.stokes_axis.index(run.stokes)
    return draw_region(text, coordinates, (*shape, count), range(count), place, "region")


def _plane(
    run: FinishedRun, channel: int, mask: Mask, pbcor: bool, components: Components
) -> _Plane:
    model, sharp = run.open("model"), run.open("sharp")
    errors = StoredDraws(Path(f"{run.imagename}.draws")).get(run.stokes, channel)
    errors = np.concatenate([errors[:1] * 0, errors])
    factor = np.ones(mask.shape)
    if pbcor:
        power = POWERS[run.summary["parameters"]["normtype"]] if run.has("weight") else 1
        factor = np.nan_to_num(run.open("pb").plane(channel) ** -power)
    seen = np.nan_to_num(sharp.plane(channel))
    skies = (np.nan_to_num(model.plane(channel)) - errors)[:, mask] * factor[mask]
    beam, cell = sharp.beams[channel], sharp.grid.cell
    images = (((seen - smoothed(Sky(error), beam, cell)) * factor)[mask] for error in errors)
    peaks = [image[abs(image).argmax()] if image.size else np.nan for image in images]
    x, y = np.nonzero(mask)
    beams = max(1, mask.sum() * math.prod(cell) / run.open("psf").beams[channel].area)
    noise = run.column("rms")[channel] * math.sqrt(beams) * factor[mask].max(initial=0)
    powers = np.array([x, y, x * x, x * y, y * y], float).T
    return _Plane(
        skies.sum(axis=1),
        np.array(peaks),
        skies @ powers,
        noise,
        _cut(components, channel, mask * factor),
    )


def _cut(components: Components, channel: int, weights: Vector) -> float:
    """A region is a set of pixels, and a point between pixels has no one share in it. Return how
    far the model's share is from that of ideal sampling, or from that of the nearest pixel."""
    points, drawn = components.plane(channel), np.zeros(weights.shape)
    points.deposit(drawn, components.signed)
    within = inside(points.positions, weights.shape)
    places, flux = points.positions[within].T, points.flux[within]
    x, y = (
        np.sinc(np.arange(side) - at[:, None])
        for side, at in zip(weights.shape, places, strict=True)
    )
    shares = np.sum(x @ weights * y, axis=1), weights[tuple(np.floor(places + 0.5).astype(int))]
    return float(max(abs(flux @ share - np.sum(drawn * weights)) for share in shares))


def _error(values: Vector) -> Vector:
    """Return the rms distance of the other rows from the first."""
    return np.asarray(np.sqrt(np.mean((values[1:] - values[0]) ** 2, axis=0)))


def _indices(frequencies: Vector, fluxes: Vector, errors: Vector) -> Vector:
    """Return each sky's spectral index, from the planes in which flux is detected."""
    used = (fluxes > 0).all(axis=1) & (fluxes[:, 0] > errors)
    if used.sum() < 2:
        return np.full(fluxes.shape[1], np.nan)
    logs = np.log(frequencies[used] / frequencies[used].mean())
    return np.asarray(np.polyfit(logs, np.log(fluxes[used]), 1, w=(fluxes[:, 0] / errors)[used])[0])


def _shape(moments: Vector, cell: tuple[float, float], coordinates: Coordinates) -> dict[str, Any]:
    """Return the position and the size, given each sky's mean x, y, xx, xy and yy."""
    if not np.isfinite(moments[0]).all():
        nothing = {"position": [math.nan] * 2, "size": [math.nan] * 3}
        return nothing | {f"{name}_error": value for name, value in nothing.items()}
    (x, y, xx, xy, yy), (dx, dy) = moments.T, np.divide(cell, ARCSEC)
    east, north, both = (xx - x * x) * dx**2, (yy - y * y) * dy**2, (x * y - xy) * dx * dy
    mean, spread = (east + north) / 2, np.hypot((north - east) / 2, both)
    axes = FWHM_PER_SIGMA * np.sqrt(np.clip([mean + spread, mean - spread], 0, None))
    angles = np.degrees(np.arctan2(2 * both, north - east)) / 2
    sizes = np.array([*axes, angles[0] + (angles - angles[0] + 90) % 180 - 90]).T
    centre = direction_of(coordinates, [x[0], y[0]])
    return {
        "position": [math.degrees(centre.longitude) % 360, math.degrees(centre.latitude)],
        "position_error": _error(np.array([x * dx, y * dy]).T).tolist(),
        "size": sizes[0].tolist(),
        "size_error": _error(sizes).tolist(),
    }
