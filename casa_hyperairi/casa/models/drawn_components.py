"""A CASA component list on the pixels of the cube.

Each shape is drawn from its Fourier transform, so that one with a sharp edge, or narrower than a
pixel, has the right visibilities.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy import fft
from scipy import special

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.casa.images.coordinates import Coordinates, coordinate_tool
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.image.components import Components, inside
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.errors import DataError

MOST_COMPONENTS = 10_000
"""Each shape costs an FFT. A plainer sky has a few."""


def is_component_list(path: Path) -> bool:
    try:
        return "Component List" in (path / "table.info").read_text(errors="replace")
    except (OSError, ValueError):
        return False


def drawn_components(
    path: Path, layout: Layout, coordinates: Coordinates, channels: Sequence[int]
) -> SkyCube:
    """Return the Stokes I of the list's points, Gaussians and disks that lie in the image."""
    grid, frequencies = layout.grid, layout.axis.frequencies[list(channels)]
    pixels, positions, fluxes = np.zeros((len(frequencies), *grid.shape), np.float32), [], []
    for entry in _entries(path):
        place = _pixel(entry["shape"]["direction"], layout.centre.frame, coordinates)
        flux = _spectrum(entry, frequencies)
        if not inside(place[None], grid.shape)[0]:
            continue
        if entry["shape"]["type"].lower() == "point":
            positions.append(place)
            fluxes.append(flux)
        else:
            pixels += flux[:, None, None] * _drawn(entry["shape"], place, grid)
    flux = np.reshape(fluxes, (-1, len(frequencies))).T
    return SkyCube(pixels, Components(np.reshape(positions, (-1, 2)), flux))


def _entries(path: Path) -> list[dict[str, Any]]:
    tool = load_casatools().componentlist()
    try:
        tool.open(str(path), nomodify=True)
        if tool.length() > MOST_COMPONENTS:
            raise DataError(
                f"model: {path} has over {MOST_COMPONENTS:,} components. Give an image."
            )
        return [tool.getcomponent(number) for number in range(tool.length())]
    except RuntimeError as error:
        raise DataError(f"model: CASA cannot read the component list {path}: {error}") from error
    finally:
        tool.done()


def _pixel(direction: dict[str, Any], frame: str, coordinates: Coordinates) -> Vector:
    if direction["refer"] != frame:
        direction = load_casatools().measures().measure(direction, frame)
    with coordinate_tool(coordinates) as tool:
        world = tool.referencevalue()["numeric"]
        world[:2] = [_radians(direction[key]) for key in ("m0", "m1")]
        return np.asarray(tool.topixel(world)["numeric"][:2])


def _spectrum(entry: dict[str, Any], frequencies: Vector) -> Vector:
    """Return the flux in Jy, for a constant, a power law or a table."""
    quanta, spectrum = load_casatools().quanta(), entry["spectrum"]
    stated = {"value": float(np.real(entry["flux"]["value"][0])), "unit": entry["flux"]["unit"]}
    flux, reference = quanta.convert(stated, "Jy")["value"], spectrum["frequency"]["m0"]
    hertz = quanta.convert(reference, "Hz")["value"]
    if "tabFreqVal" in spectrum:
        table = spectrum["tabFreqVal"], np.real(spectrum["ival"])
        return np.asarray(flux * np.interp(frequencies, *table) / np.interp(hertz, *table))
    logs, index = (
        np.log(frequencies / hertz),
        np.atleast_1d(spectrum.get("coeffs", spectrum.get("index", 0))),
    )
    return np.asarray(flux * np.exp(logs * np.polynomial.polynomial.polyval(logs, index)))


def _drawn(shape: dict[str, Any], place: Vector, grid: Grid) -> Image:
    """Return 1 Jy of a shape, whose axes are a Gaussian's FWHM or a disk's diameter."""
    major, minor, angle = (_radians(shape[k]) for k in ("majoraxis", "minoraxis", "positionangle"))
    padded = [2 * n for n in grid.shape]
    x, y = fft.fftfreq(padded[0])[:, None], fft.rfftfreq(padded[1])
    east, north, sin, cos = -x / grid.cell[0], y / grid.cell[1], np.sin(angle), np.cos(angle)
    turn = np.pi * np.hypot(major * (east * sin + north * cos), minor * (east * cos - north * sin))
    if (kind := shape["type"].lower()) == "gaussian":
        spectrum = np.exp(-(turn**2) / np.log(16))
    elif kind == "disk":
        spectrum = 2 * special.j1(turn + 1e-9) / (turn + 1e-9)
    else:
        raise DataError(f"model: a component is a {kind}. Give points, Gaussians and disks.")
    image = fft.irfft2(spectrum * np.exp(-2j * np.pi * (x * place[0] + y * place[1])), padded)
    return np.asarray(image[: grid.shape[0], : grid.shape[1]], np.float32)


def _radians(angle: dict[str, Any]) -> float:
    return float(load_casatools().quanta().convert(angle, "rad")["value"])
