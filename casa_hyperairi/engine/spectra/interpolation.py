"""A model at a frequency where it has no plane."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.communicator import Communicator, Serial
from casa_hyperairi.engine.spectra.fit import Spectra, SpectralFit, noise_of_mean

_BEAM_PIXELS = 3.0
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
    """Carries the nearest planes along the spectra that are fitted to all of them.

    `read` gives the plane at a position in `frequencies`, which rise. `noise` is in Jy/pixel.
    """

    def __init__(
        self, frequencies: Vector, read: Callable[[int], Image], noise: Vector | None = None
    ) -> None:
        self._frequencies, self._read, self._noise = frequencies, read, noise

    def __call__(self, frequency: float) -> Image:
        above = int(np.searchsorted(self._frequencies, frequency))
        if above in (0, len(self._frequencies)):
            return self._beyond(frequency, max(0, above - 1))
        low, high = self._frequencies[above - 1 : above + 1]
        share = float((frequency - low) / (high - low))
        first = self._read(above - 1) * self._spectra.ratio(frequency, low)
        return first + share * (self._read(above) * self._spectra.ratio(frequency, high) - first)

    def _beyond(self, frequency: float, edge: int) -> Image:
        """Follow a power law, since a curvature would soon run away."""
        straight = Spectra(self._spectra.alpha, 0 * self._spectra.beta, self._spectra.centre)
        return self._read(edge) * straight.ratio(frequency, self._frequencies[edge])

    @cached_property
    def _spectra(self) -> Spectra:
        positions, noise = range(len(self._frequencies)), self._noise
        if noise is None or not (noise > 0).all():
            peak = max(float(np.abs(self._read(position)).max()) for position in positions)
            noise = np.full(len(positions), _DEPTH * peak or 1.0)
        nx, ny = self._read(0).shape
        beams = np.full(len(positions), _BEAM_PIXELS)
        fit = SpectralFit(_StoredBand(self._frequencies, noise, beams, (nx, ny)))
        return fit.spectra(fit.moments(map(self._read, positions)), noise_of_mean(noise))
