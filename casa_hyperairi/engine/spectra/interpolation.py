"""A model at a frequency where it has no plane."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.communicator import Communicator, Serial
from casa_hyperairi.engine.image.sky import Sky, weighted_sum
from casa_hyperairi.engine.spectra.fit import Spectra, SpectralFit, noise_of_mean
from casa_hyperairi.engine.spectra.points import fit_points

_BEAM_PIXELS = 3.0
"""A stored model has no beam. This is the width of one under the usual choice of cell."""
_DEPTH = 1e-4
"""The noise over the peak, for a model whose noise is not known."""


@dataclass
class _StoredBand:
    frequencies: Vector
    noise: Vector
    beam_pixels: Vector
    shape: tuple[int, int]
    mine: slice = field(default_factory=lambda: slice(None))
    comm: Communicator = field(default_factory=Serial)


class SpectralInterpolator:
    """Scales the nearest planes to a frequency, by the spectra that are fitted to all of them.

    `read` gives the plane at a position in `frequencies`, which rise. `noise` is in Jy/pixel.
    Without `power_law` it interpolates linearly between planes, and is constant beyond them.
    """

    def __init__(
        self,
        frequencies: Vector,
        read: Callable[[int], Sky],
        noise: Vector | None = None,
        power_law: bool = True,
    ) -> None:
        self._frequencies, self._read, self._given_noise = frequencies, read, noise
        self._power_law = power_law

    def __call__(self, frequency: float) -> Sky:
        above = int(np.searchsorted(self._frequencies, frequency))
        if above in (0, len(self._frequencies)):
            # Beyond the band a curvature diverges quickly.
            return self._scaled(max(0, above - 1), frequency, curved=False)
        low, high = self._frequencies[above - 1 : above + 1]
        share = float((frequency - low) / (high - low))
        skies = [self._scaled(position, frequency, curved=True) for position in (above - 1, above)]
        return weighted_sum(skies, [1 - share, share])

    def _scaled(self, position: int, frequency: float, curved: bool) -> Sky:
        sky = self._read(position)
        if not self._power_law:
            return sky
        origin = self._frequencies[position]
        of_pixels, of_points = (
            replace(spectra, beta=spectra.beta * curved).ratio(frequency, origin)
            for spectra in (self._of_pixels, self._of_points)
        )
        points = replace(sky.points, flux=sky.points.flux * of_points)
        return Sky(sky.pixels * of_pixels, points, sky.signed)

    def _planes(self) -> Iterator[Sky]:
        return map(self._read, range(len(self._frequencies)))

    @cached_property
    def _noise(self) -> Vector:
        if self._given_noise is not None and (self._given_noise > 0).all():
            return self._given_noise
        peak = max(float(np.abs(sky.whole()).max()) for sky in self._planes())
        return np.full(len(self._frequencies), _DEPTH * peak or 1.0)

    @cached_property
    def _of_pixels(self) -> Spectra:
        nx, ny = self._read(0).pixels.shape
        beams = np.full(len(self._frequencies), _BEAM_PIXELS)
        fit = SpectralFit(_StoredBand(self._frequencies, self._noise, beams, (nx, ny)))
        moments = fit.moments(sky.pixels for sky in self._planes())
        return fit.spectra(moments, noise_of_mean(self._noise))

    @cached_property
    def _of_points(self) -> Spectra:
        fluxes = np.array([sky.points.flux for sky in self._planes()])
        found = fit_points(self._frequencies, fluxes, self._noise, self._of_pixels.centre)
        alpha, beta = (values.astype(np.float32) for values in (found.alpha, found.beta))
        return Spectra(alpha, beta, self._of_pixels.centre)
