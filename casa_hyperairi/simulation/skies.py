"""True skies for simulations. They share no code with the skies that train the denoiser."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.image.blur import FULL_REACH, blur
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.report.case import read_fits_cube
from casa_hyperairi.simulation.sky import PointSources, TrueSky

Positions: TypeAlias = NDArray[np.complex128]
"""x + iy, where the field runs from -0.5 to 0.5."""


class Drawing(NamedTuple):
    """A sky at mid-band, with a peak of about 1."""

    image: NDArray[Any]
    """On the image's pixels or on finer ones, as the flux in one of the image's."""
    places: Vector = np.zeros((0, 2))
    """(n, 2): of points, in the image's pixels."""
    fluxes: Vector = np.zeros(0)


def make_sky(
    name: str,
    size: int,
    dynamic_range: float,
    alpha: float,
    rng: np.random.Generator,
    oversample: int = 1,
) -> TrueSky:
    """Return a built-in sky or that of a FITS file, whose flux-weighted index is `alpha`.

    It is drawn `oversample` times finer than the image. Above 1, points lie between the pixels.
    """
    if name in BUILT_IN:
        drawing = BUILT_IN[name](size, oversample, dynamic_range, rng)
    elif Path(name).is_file():
        drawing = Drawing(_deepen(_resample(_read(Path(name)), size * oversample), dynamic_range))
    else:
        raise ParameterError(
            f"sky={name!r} is neither a FITS file nor one of {', '.join(BUILT_IN)}."
        )
    fine = np.asarray(drawing.image / (len(drawing.image) // size) ** 2, np.float32)
    flat = np.zeros((size, size), np.float32)
    points = PointSources(drawing.places, drawing.fluxes, 0 * drawing.fluxes)
    intensity = TrueSky(fine, flat, flat, points).plane(0)
    # As in radio galaxies, bright regions have the flattest spectra.
    depth = np.log1p(dynamic_range * ndimage.maximum_filter(intensity, 3)) / np.log1p(dynamic_range)
    index = 1.5 * blur(depth, 1.5, mirror=True, reach=FULL_REACH) + 0.15 * ripples(size, rng)
    index += alpha - np.average(index, weights=intensity if intensity.any() else None)
    points = replace(points, alpha=ndimage.map_coordinates(index, points.places.T, order=1))
    return TrueSky(fine, index.astype(np.float32), 0.1 * ripples(size, rng), points)


def galaxy(size: int, oversample: int, dynamic_range: float, rng: np.random.Generator) -> Drawing:
    """Return a double radio galaxy: knotty jets, and lobes of plasma stirred into filaments."""
    axis = np.exp(1j * rng.uniform(0.4, 1.1) + 0.5j * np.pi * rng.integers(4))
    fine = size * oversample
    image = np.zeros((fine, fine))
    for side, boost in ((axis, 1.0), (-axis, 0.3)):
        path = _jet_path(side, rng)
        knots = np.exp(1.2 * ndimage.zoom(rng.standard_normal(24), len(path) / 24))
        image += 0.25 * boost * _paint(path, knots, fine, 0.003)
        image += 0.25 * _lobe(path[-1], fine, rng)
        image += rng.uniform(0.4, 0.8) * _paint(path[-1:], np.ones(1), fine, 0.007)
    places = size // 2 + size * np.vstack([[0, 0], rng.uniform(-0.45, 0.45, (6, 2))])
    background = rng.uniform(0.3, 1, 6)
    fluxes = np.array([1, *0.4 * background / background.max()])
    image, places, fluxes = _with_points(image, np.rint(places), fluxes, size, oversample, rng)
    image[image < 3e-3 * max(image.max(), 1)] = 0
    deep = _deepen(np.concatenate([image.ravel(), fluxes]), dynamic_range)
    return Drawing(
        deep[: image.size].reshape(image.shape), places, deep[image.size :].astype(float)
    )


def points(size: int, oversample: int, dynamic_range: float, rng: np.random.Generator) -> Drawing:
    """Return points: eight bright ones round the field's edge, and fainter ones inside."""
    image = np.zeros((size, size), np.float32)
    count = int(np.clip(size // 6, 4, 60))
    inside = rng.integers(size // 8, size - size // 8, (2, count))
    image[tuple(inside)] = max(dynamic_range / 10, 1) ** -rng.uniform(0, 1, count)
    stations = np.array([size // 16, size // 2, size - 1 - size // 16])
    image[np.ix_(stations, stations)] = rng.uniform(0.5, 1, (3, 3))
    fluxes = (image[image > 0] / image.max()).astype(float)
    return _with_points(0 * image, np.argwhere(image), fluxes, size, oversample, rng)


def empty(size: int, oversample: int, dynamic_range: float, rng: np.random.Generator) -> Drawing:
    """Return no emission at all."""
    return Drawing(np.zeros((size, size), np.float32))


BUILT_IN: dict[str, Callable[[int, int, float, np.random.Generator], Drawing]] = {
    "galaxy": galaxy,
    "points": points,
    "empty": empty,
}


def _with_points(
    image: NDArray[Any],
    pixels: NDArray[Any],
    fluxes: Vector,
    size: int,
    oversample: int,
    rng: np.random.Generator,
) -> Drawing:
    """Put points anywhere within these pixels, or on their centres if nothing is drawn finer."""
    if oversample > 1:
        places = pixels + rng.uniform(-0.5, 0.5, pixels.shape)
        return Drawing(image, places.clip(0, size - 1), fluxes)
    np.add.at(image, tuple(pixels.astype(int).clip(0, size - 1).T), fluxes)
    return Drawing(image)


def _jet_path(direction: complex, rng: np.random.Generator) -> Positions:
    along = np.linspace(0.04, 1, 2400)
    wiggle = 0.07 * along * np.sin(rng.uniform(6, 10) * along + rng.uniform(0, 2 * np.pi))
    return np.asarray(direction * rng.uniform(0.34, 0.4) * (along + 1j * wiggle))


def _lobe(hot_spot: complex, size: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Trace plasma that leaves the hot spot in streams, drifts back through eddies, and fades."""
    streams, per_stream, steps = 60, 30, 150
    drift = np.repeat(_scatter(streams, rng), per_stream) + 0.1 * _scatter(
        streams * per_stream, rng
    )
    drift = 0.045 * drift - 0.55 * hot_spot
    waves = 35 * _scatter(12, rng)
    phases = rng.uniform(0, 2 * np.pi, 12)
    track = np.empty((steps, len(drift)), complex)
    place = hot_spot + 0.012 * np.repeat(_scatter(streams, rng), per_stream)
    for step in range(steps):
        swirl = np.cos((place[:, None] * waves.conj()).real + phases) @ (1j * waves / abs(waves))
        track[step] = place = place + (drift + 0.06 * swirl) / steps
    glow = np.repeat(np.linspace(1, 0, steps) * np.linspace(0.2, 1, steps), len(drift))
    filaments, cocoon = (_paint(track.ravel(), glow, size, width) for width in (0.003, 0.02))
    return np.sqrt(filaments + 0.3 * cocoon)


def _scatter(count: int, rng: np.random.Generator) -> Positions:
    return np.asarray(rng.standard_normal((count, 2)) @ np.array([1, 1j]))


def _paint(places: Positions, fluxes: Vector, size: int, width: float) -> NDArray[np.float64]:
    """Return the image, with a peak of 1, of Gaussians whose sigma is `width` of the field."""
    edges = (np.arange(size + 1) - size // 2 - 0.5) / size
    image = np.histogram2d(places.real, places.imag, (edges, edges), weights=fluxes)[0]
    image = blur(image, max(width * size, 0.6), mirror=True, reach=FULL_REACH)
    return np.asarray(image / image.max())


def ripples(size: int, rng: np.random.Generator) -> Image:
    """Return a smooth random field whose variance is about 1."""
    waves = 25 * _scatter(16, rng)
    axis = np.arange(size) / size
    along_x = np.exp(1j * (np.outer(axis, waves.real) + rng.uniform(0, 2 * np.pi, 16)))
    along_y = np.exp(1j * np.outer(waves.imag, axis))
    return np.asarray((along_x @ along_y).real / np.sqrt(8), np.float32)


def _read(path: Path) -> Image:
    planes = read_fits_cube(path)
    if len(planes) > 1:
        raise DataError(f"{path} has {len(planes)} planes. Give a sky of one plane.")
    if planes.max() <= 0:
        raise DataError(f"{path} has no positive pixel. For noise alone, use sky='empty'.")
    return np.asarray(planes[0].clip(0))


def _resample(image: Image, size: int) -> NDArray[np.float64]:
    """Centre an image in a square of `size` pixels, sharing its flux out by area."""
    side = max(image.shape)
    edges = np.linspace(0, side, size + 1)

    def overlap(length: int) -> NDArray[np.float64]:
        starts = np.arange(length) + (side - length) // 2
        return np.asarray(np.diff(np.clip(edges[:, None] - starts, 0, 1), axis=0))

    return np.asarray(overlap(image.shape[0]) @ image @ overlap(image.shape[1]).T)


def _deepen(image: NDArray[np.float64], dynamic_range: float) -> Image:
    """Exponentiate, as Tang et al. do, until the faintest emission is at the noise level."""
    image = image / image.max()
    faintest = float(np.quantile(image[image > 0], 0.01))

    def excess(rate: float) -> float:
        return float(np.expm1(rate * faintest) / np.expm1(rate) * dynamic_range - 1)

    if excess(1e-3) > 0 > excess(50):
        rate = optimize.brentq(excess, 1e-3, 50)
        image = np.expm1(rate * image) / np.expm1(rate)
    return np.asarray(image, np.float32)
