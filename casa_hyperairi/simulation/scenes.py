"""Everyday scenes: small observations of what imagers meet most, and get wrong most.

Fluxes are in sigma, the noise of a naturally weighted image of the whole band.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.report.case import Case
from casa_hyperairi.simulation.simulation import Simulation, simulate
from casa_hyperairi.simulation.skies import ripples
from casa_hyperairi.simulation.sky import PointSources, Sky

_FWHM = math.sqrt(8 * math.log(2))
_SMALL = Simulation(size=96, nchan=3, configs="b", hours=5, integration=1200, dec=40)
_SPARSE = replace(_SMALL, size=64, nchan=1, antennas=5, integration=600)
_WIDE = Simulation(sky="points", size=160, nchan=2, field_deg=40, configs="c", dynamic_range=1e4)


class Canvas:
    """A sky in the making. Places are x + iy from the centre, in widths of the field."""

    def __init__(self, simulation: Simulation, beam: float, rng: np.random.Generator) -> None:
        self.size, self.rng = simulation.size, rng
        self.beam = beam / self.size
        """The FWHM of the natural beam, in widths of the field."""
        self._fine = simulation.size * simulation.oversample
        self._turn = np.exp(2j * np.pi * rng.random())
        pixels = (np.arange(self._fine) - simulation.oversample // 2) / simulation.oversample
        axis = (pixels - self.size // 2) / self.size
        self._places = np.add.outer(axis, 1j * axis)
        self._intensity = np.zeros(self._places.shape)
        self._points: list[tuple[complex, float]] = []

    def point(self, place: complex, flux: float) -> None:
        self._points.append((place * self._turn, flux))

    def gaussian(self, place: complex, width: float, flux: float) -> None:
        """Add a round source whose FWHM is `width` beams."""
        shape = self._bell(place, width * self.beam)
        self._intensity += flux * shape / shape.sum()

    def cloud(self, place: complex, width: float, brightness: float) -> None:
        """Add clumpy emission of about this FWHM, with about `brightness` a beam in its middle."""
        shape = (self._bell(place, width) - 0.05).clip(0)
        clumps = np.exp(0.4 * ripples(self._fine, self.rng))
        beam_area = math.pi / math.log(16) * (self.beam * self._fine) ** 2
        self._intensity += brightness / beam_area * shape * clumps

    def scattered(self, fluxes: Vector) -> None:
        """Add points anywhere within 0.42 of the centre."""
        for flux in fluxes:
            radius, turns = self.rng.random(2)
            self.point(0.42 * math.sqrt(radius) * np.exp(2j * np.pi * turns), flux)

    def sky(self) -> Sky:
        places = np.array([[place.real, place.imag] for place, _ in self._points]).reshape(-1, 2)
        fluxes = np.array([flux for _, flux in self._points], float)
        alphas = self.rng.normal(-0.5, 0.4, len(fluxes))
        points = PointSources(self.size // 2 + self.size * places, fluxes, alphas)
        alpha = -0.7 + 0.15 * ripples(self.size, self.rng)
        return Sky(self._intensity.astype(np.float32), alpha, np.zeros_like(alpha), points)

    def _bell(self, place: complex, width: float) -> Vector:
        distances = np.abs(self._places - place * self._turn) * _FWHM / width
        return np.where(distances < 6, np.exp(-(np.minimum(distances, 6) ** 2) / 2), 0)


def _faint(canvas: Canvas) -> None:
    canvas.scattered(np.geomspace(5, 300, 20))


def _bright(canvas: Canvas) -> None:
    canvas.cloud(0, 0.35, 40)
    canvas.point(0.11, 1e5)


def _cores(canvas: Canvas) -> None:
    canvas.cloud(0, 0.35, 40)
    canvas.point(0.17, 2e4)
    canvas.point(0.17 + 0.3j * canvas.beam, 1e4)
    canvas.gaussian(-0.19, 0.25, 2e4)


def _outside(canvas: Canvas) -> None:
    canvas.cloud(0, 0.3, 40)
    canvas.scattered(np.geomspace(20, 200, 4))
    canvas.point(0.9, 2e4)


def _gains(canvas: Canvas) -> None:
    canvas.cloud(0, 0.35, 40)
    canvas.point(0.23, 5e3)


def _diffuse(canvas: Canvas) -> None:
    canvas.cloud(0, 0.4, 2.5)


def _core_and_jet(canvas: Canvas) -> None:
    canvas.point(-0.09, 300)
    canvas.gaussian(0.02, 0.7, 150)
    canvas.gaussian(0.15 + 0.04j, 1.3, 100)


@dataclass(frozen=True)
class Scene:
    """An observation, its sky, and how to image it."""

    meaning: str
    draw: Callable[[Canvas], None] | None
    """None observes the simulation's own sky."""
    simulation: Simulation = _SMALL
    imaging: dict[str, Any] = field(default_factory=lambda: {"weighting": "natural"})

    def simulate(self, folder: str | Path, seed: int = 0) -> Case:
        """Write the scene into `folder` as a case. The seed turns the sky and draws its details."""
        simulation = replace(self.simulation, seed=seed)
        return simulate(folder, simulation, self._sky if self.draw else None)

    def parameters(self, case: Case) -> dict[str, Any]:
        """Return the parameters with which thyperairi images it."""
        return case.parameters() | self.imaging

    def _sky(self, beam: float, rng: np.random.Generator) -> Sky:
        canvas = Canvas(self.simulation, beam, rng)
        if self.draw:
            self.draw(canvas)
        return canvas.sky()


_BRIGGS = {"weighting": "briggs", "robust": 0.0}
SCENES = {
    "faint": Scene("20 points of 5 to 300 sigma", _faint),
    "bright": Scene("A point of 100,000 sigma on a cloud", _bright, imaging=_BRIGGS),
    "cores": Scene("A close double and a barely resolved core on a cloud", _cores, imaging=_BRIGGS),
    "outside": Scene("A cloud, and a point of 20,000 sigma outside the image", _outside),
    "gains": Scene(
        "A point of 5,000 sigma and a cloud, with gain errors of 2%",
        _gains,
        replace(_SMALL, gain_error=0.02),
        _BRIGGS,
    ),
    "diffuse": Scene("A cloud of about 2.5 sigma a beam", _diffuse),
    "sparse": Scene("A core and jet, with five antennas", _core_and_jet, _SPARSE),
    "wide": Scene(
        "Points across 40 degrees, in a snapshot",
        None,
        replace(_WIDE, dec=0, hours=0.3, integration=540),
        _BRIGGS,
    ),
}
