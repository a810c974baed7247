"""The prior of Q and U together, or of one of Q, U and V.

With R the Faraday rotation, G the part that Stokes I explains and D the deconvolver's own prior
for signed images, a cube z becomes R (g + D(y - g)), where y = z / R and g = G(y). D acts only
around what y - g detects: with no positivity to hold it back, it would fit the noise elsewhere.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.priors.polarised.detection import IntensityGuide, Parts, detected
from casa_hyperairi.engine.priors.prior import PriorContext, State
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.spectra.faraday import FaradaySynthesis
from casa_hyperairi.engine.terms.atlas import Regions, tile_totals, tiles_of
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.stopwatch import Stopwatch

REFIT_EVERY = 4
"""Iterations between fits of the rotation measure. Each sends the whole cube to every rank."""

DETECTION = 4.5
"""The signal-to-noise ratio in a beam from which the peak of a source gets its own measure."""
STRONG = 8.0
"""The same for any pixel. All others take the nearest measure."""


def interleaved(parts: Sequence[Sequence[Plane]]) -> list[Plane]:
    """Return the planes of one band, with Q and U in turn if there are two parts."""
    return [
        replace(plane, index=len(parts) * plane.index + part)
        for planes in zip(*parts, strict=True)
        for part, plane in enumerate(planes)
    ]


def part_of(band: Band, part: int, parts: int) -> Band:
    """Return the band of one of the parts that were interleaved. Collective."""
    return Band(band.planes[part::parts], band.shape, band.comm, band.nthreads)


class PolarisedPrior:
    """For a band of `parts` interleaved Stokes parameters. Building and calls are collective.

    `intensity` is the model of Stokes I at each of my frequencies, if there is one.
    """

    def __init__(
        self,
        band: Band,
        settings: PriorSettings,
        stopwatch: Stopwatch | None = None,
        *,
        parts: int,
        intensity: Cube | None = None,
    ) -> None:
        self._parts, self._stopwatch = parts, stopwatch or Stopwatch()
        bands = [part_of(band, part, parts) for part in range(parts)]
        # A spectral index from the user is that of Stokes I.
        own = replace(settings, alpha=None, fix_alpha=False)
        self._priors = [build_prior(part, own, stopwatch) for part in bands]
        # The part that Stokes I explains is needed everywhere, so this prior finds its own regions.
        self._takes_regions = self._priors[0].schedule.takes_regions
        self.schedule = replace(self._priors[0].schedule, takes_regions=False)
        if intensity is not None:  # Stokes I guides the start better than a convex prior does.
            self.schedule = replace(self.schedule, convex_start=False)
        self._first = first = bands[0]
        joint = settings.deconvolver in ("hyperairi", "hyperusara") and first.size > 1
        self._rotation = RotationMap(first) if joint and parts == 2 else None
        self._pooled = joint and settings.continuum
        offsets = _offsets(first) if self._pooled else None
        self._guide = None if intensity is None else IntensityGuide(first, intensity, offsets)
        self._rest = band.zeros()
        """What the deconvolver's prior last returned."""

    def __call__(self, noisy: Cube, context: PriorContext) -> Cube:
        cube = noisy.reshape(len(noisy) // self._parts, self._parts, *noisy.shape[1:])
        if context.iteration == 0:
            self._rest[:] = context.model
        noise = context.noise.reshape(-1, self._parts).max(axis=1)
        # What a residual holds beyond thermal noise does not average down over planes.
        shared = noise * np.sqrt(1 + (len(noise) - 1) * (1 - context.floor**-2))
        with self._stopwatch("spectra"):
            if self._rotation:
                if context.iteration % REFIT_EVERY == 0:
                    self._rotation.refit(cube, shared)
                self._rotation.turn(cube, -1)
            result = self._explained(cube, shared if self._pooled else noise)
            cube -= result
            support = detected(self._first, cube, noise, shared if self._pooled else None)
        self._denoise_rest(cube, support, context)
        result += self._rest.reshape(result.shape)
        if self._rotation:
            self._rotation.turn(result, 1)
        return result.reshape(noisy.shape)

    def _explained(self, cube: Parts, noise: Vector) -> Parts:
        return np.zeros_like(cube) if self._guide is None else self._guide(cube, noise)

    def _denoise_rest(self, cube: Parts, support: Cube, context: PriorContext) -> None:
        # Iteration 0 resets a prior.
        if context.iteration and not any(self._first.comm.gather(bool(support.any()))):
            self._rest[:] = 0
            return
        context = replace(context, regions=self._regions(support) if self._takes_regions else None)
        for part, prior in enumerate(self._priors):
            planes = slice(part, None, self._parts)
            noisy = np.ascontiguousarray(cube[:, part])
            self._rest[planes] = prior(noisy, self._context(context, planes)) * support

    def _regions(self, support: Cube) -> Regions:
        band = self._first
        tiles = np.zeros((len(support), *tiles_of(band.shape)), bool)
        for own, plane in zip(tiles, support, strict=True):
            own[:] = ndimage.maximum_filter(tile_totals(plane) > 0, 3)
        return Regions.of(tiles, band.comm.sum(np.asarray(tiles.any(axis=0))), band.shape)

    def _context(self, context: PriorContext, planes: slice) -> PriorContext:
        return replace(
            context,
            noise=context.noise[planes],
            model=self._rest[planes],
            gamma=None if context.gamma is None else context.gamma[planes],
            constraint=Constraint(signed=True),
        )

    def state(self) -> State:
        states = [prior.state() for prior in self._priors]
        whole = State({"polarised_rest": self._rest})
        for name, array in states[0].planes.items():
            both = np.stack([state.planes[name] for state in states], axis=1)
            whole.planes[name] = both.reshape(len(self._rest), *array.shape[1:])
        for part, state in enumerate(states):
            whole.shared |= {f"part{part}_{name}": array for name, array in state.shared.items()}
            whole.scalars[f"part{part}"] = state.scalars
        if self._rotation:
            whole.shared["rotation"] = self._rotation.measure
        return whole

    def restore(self, state: State) -> None:
        self._rest = state.planes["polarised_rest"]
        for part, prior in enumerate(self._priors):
            key = f"part{part}"
            planes = {name: array[part :: self._parts] for name, array in state.planes.items()}
            shared = {name.removeprefix(f"{key}_"): array for name, array in state.shared.items()}
            prior.restore(State(planes, shared, state.scalars[key]))
        if self._rotation:
            self._rotation.measure = state.shared["rotation"]


def _offsets(band: Band) -> Vector:
    """Return each plane's wavelength**2, about the band's mean and over its spread."""
    synthesis = FaradaySynthesis(band.frequencies, band.noise)
    return synthesis.offsets / (synthesis.span or 1.0)


class RotationMap:
    """Keeps a map of the rotation measure in rad/m2, which is 0 until something is detected."""

    def __init__(self, band: Band) -> None:
        self._band = band
        self._synthesis = FaradaySynthesis(band.frequencies, band.noise)
        self.measure: Image = np.zeros(band.shape, np.float32)

    def refit(self, cube: Parts, noise: Vector) -> None:
        """Fit the map to my planes of Q and U, whose noise in Jy/pixel is given. Collective."""
        if not self._synthesis.possible:
            return
        band = self._band
        sigma = max(0.5, float(np.median(band.beam_pixels)) / FWHM_PER_SIGMA)
        stride = max(1, int(sigma))
        shape = tuple(math.ceil(side / stride) for side in band.shape)
        sampled = np.empty((len(cube), 2, math.prod(shape)), np.float32)
        for samples, plane in zip(sampled, cube, strict=True):
            smooth = blur(plane, sigma, mirror=True)
            samples[:] = smooth[:, ::stride, ::stride].reshape(2, -1)
        measure, amplitude = (found.reshape(shape) for found in self._fit(sampled))
        level = math.hypot(*self._synthesis.weights * noise) / math.sqrt(4 * math.pi * sigma**2)
        peaks = amplitude == ndimage.maximum_filter(amplitude, 3)
        faint = amplitude < np.where(peaks, DETECTION, STRONG) * level
        if faint.all():
            self.measure = np.zeros(band.shape, np.float32)
            return
        nearest = ndimage.distance_transform_edt(faint, return_distances=False, return_indices=True)
        places = np.indices(band.shape, np.float32) / stride
        filled = measure[tuple(nearest)]
        self.measure = ndimage.map_coordinates(filled, places, np.float32, order=1, mode="nearest")

    def turn(self, cube: Parts, sense: int) -> None:
        """Apply the rotation about the band's mean wavelength, or with `sense` -1 undo it."""
        offsets = self._synthesis.offsets[self._band.mine]

        def turn_plane(k: int) -> None:
            angle, (q, u) = self.measure * float(2 * sense * offsets[k]), cube[k]
            cos, sin = np.cos(angle), np.sin(angle)
            cube[k] = q * cos - u * sin, q * sin + u * cos

        self._band.map(turn_plane, range(len(cube)))

    def _fit(self, sampled: np.ndarray) -> tuple[Vector, Vector]:
        """Return the measure and the amplitude of every sample, sharing few spectra at a time."""
        band, found = self._band, []
        for first in range(0, sampled.shape[2], self._synthesis.batch):
            mine = sampled[:, :, first : first + self._synthesis.batch]
            spectra = np.zeros((band.size, *mine.shape[1:]), np.float32)
            spectra[band.mine] = mine
            spectra = band.comm.sum(spectra)
            found.append(self._synthesis.fit(spectra[:, 0] + 1j * spectra[:, 1]))
        amplitude = np.abs(np.concatenate([part.linear for part in found]))
        return np.concatenate([part.measure for part in found]), amplitude
