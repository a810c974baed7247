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
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA
from casa_hyperairi.report.case import Case
from casa_hyperairi.simulation.simulation import Simulation, simulate
from casa_hyperairi.simulation.skies import ripples
from casa_hyperairi.simulation.sky import Line, PointSources, TrueSky

_SMALL = Simulation(size=96, nchan=3, configs="b", hours=5, integration=1200, dec=40)
_SPARSE = replace(_SMALL, size=64, nchan=1, antennas=5, integration=600)
_WIDE = Simulation(sky="points", size=160, nchan=2, field_deg=40, configs="c", dynamic_range=1e4)
_GALAXY = Simulation(size=128, nchan=4, integration=480, dynamic_range=3e3)
_LARGE = replace(_SMALL, size=768, nchan=1, configs="a", integration=120)
_NARROW = replace(_SMALL, nchan=16, bottom_ghz=1.419, top_ghz=1.4205)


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
        self._lines: list[Line] = []
        self._band = math.log(simulation.top_ghz / simulation.bottom_ghz)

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
        self._intensity += brightness / self._beam_area * shape * clumps

    def ring(self, radius: float, width: float, brightness: float) -> None:
        """Add a ring about the centre, inclined by 45 degrees. Its FWHM is `width` beams."""
        turned = self._places / self._turn
        distances = abs(np.hypot(turned.real, math.sqrt(2) * turned.imag) - radius)
        self._intensity += brightness / self._beam_area * _profile(distances, width * self.beam)

    def line(self, place: complex, width: float, flux: float, centre: float, span: float) -> None:
        """Add a `gaussian` in a line whose centre, from 0 to 1, and FWHM are shares of the band."""
        shape = self._bell(place, width * self.beam)
        intensity = (flux * shape / shape.sum()).astype(np.float32)
        self._lines.append(Line(intensity, (centre - 0.5) * self._band, span * self._band))

    def scattered(self, fluxes: Vector) -> None:
        """Add points anywhere within 0.42 of the centre."""
        for flux in fluxes:
            radius, turns = self.rng.random(2)
            self.point(0.42 * math.sqrt(radius) * np.exp(2j * np.pi * turns), flux)

    def sky(self) -> TrueSky:
        places = np.array([[place.real, place.imag] for place, _ in self._points]).reshape(-1, 2)
        fluxes = np.array([flux for _, flux in self._points], float)
        alphas = self.rng.normal(-0.5, 0.4, len(fluxes))
        points = PointSources(self.size // 2 + self.size * places, fluxes, alphas)
        alpha = -0.7 + 0.15 * ripples(self.size, self.rng)
        intensity = self._intensity.astype(np.float32)
        return TrueSky(intensity, alpha, np.zeros_like(alpha), points, tuple(self._lines))

    @property
    def _beam_area(self) -> float:
        """In fine pixels."""
        return math.pi / math.log(16) * (self.beam * self._fine) ** 2

    def _bell(self, place: complex, width: float) -> Vector:
        return _profile(np.abs(self._places - place * self._turn), width)


def _profile(distances: Vector, width: float) -> Vector:
    """Return a Gaussian of this FWHM that ends at 6 sigma."""
    sigmas = distances * FWHM_PER_SIGMA / width
    return np.where(sigmas < 6, np.exp(-(np.minimum(sigmas, 6) ** 2) / 2), 0)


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


def _disk(canvas: Canvas) -> None:
    canvas.gaussian(0, 3, 2000)
    for radius, width, brightness in ((0.035, 1.2, 80), (0.06, 0.6, 50), (0.085, 2.5, 15)):
        canvas.ring(radius, width, brightness)


def _line(canvas: Canvas) -> None:
    for along in np.linspace(-1, 1, 9):
        canvas.line(0.2 * along + 0.05j * along**2, 1.5, 500, 0.5 + 0.22 * along, 0.1)
    canvas.line(-0.15j, 0.7, -300, 0.5, 0.13)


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

    def _sky(self, beam: float, rng: np.random.Generator) -> TrueSky:
        canvas = Canvas(self.simulation, beam, rng)
        if self.draw:
            self.draw(canvas)
        return canvas.sky()


_BRIGGS = {"weighting": "briggs", "robust": 0.0}
SCENES = {
    "galaxy": Scene("A radio galaxy, 3,000 times the noise", None, _GALAXY, _BRIGGS),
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
    "disk": Scene("A disk of narrow rings, in a thirtieth of its image", _disk, _LARGE, _BRIGGS),
    "line": Scene(
        "A line cube with empty channels and absorption",
        _line,
        _NARROW,
        {"weighting": "natural", "specmode": "cube", "interpolation": "nearest"},
    ),
}
