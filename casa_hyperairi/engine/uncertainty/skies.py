"""Skies that differ from a model in what the data hardly show.

A model observed again comes back nearly as it is, since its unmeasured part is the prior's own
guess. So each draw changes that part: it squares off edges, roughens the sky below the beam, and
adds a broad halo of either sign.
"""

import numpy as np
from scipy import ndimage, special

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur, blurred_noise, quick_blur

_ROUGHNESS = 0.3
"""The standard deviation of the log of the texture."""
_GRAIN = 0.15
"""Its sigma, in beams."""
_EDGES, _SOFTNESS = (0.2, 0.5), 0.06
"""The shares of the nearby peak at which a squared edge may rise, and that over which it does."""
_HALO, _HALO_WIDTHS = 0.08, (2.0, 8.0)
"""The standard deviation of a halo's share of the flux, and the range of its sigma in beams."""
_MATCHINGS = 3
"""Steps of Richardson and Lucy's kind, which give a sky the model's brightness at the beam."""
_TINY = 1e-30


class SkyChange:
    """One draw's changes, which are the same in every plane. `squaring` is from 0 to 1."""

    def __init__(
        self, shape: tuple[int, int], beam: float, squaring: float, rng: np.random.Generator
    ) -> None:
        self._beam, self._squaring, self._edge = beam, squaring, rng.uniform(*_EDGES)
        grain = max(0.5, _GRAIN * beam)
        texture = blur(rng.standard_normal(shape, np.float32), grain, mirror=True)
        self._texture = np.exp(_ROUGHNESS / blurred_noise(grain) * texture)
        self._halo = _HALO * rng.standard_normal()
        self._halo_width = beam * np.exp(rng.uniform(*np.log(_HALO_WIDTHS)))

    def __call__(self, model: Image) -> Image:
        size, sigma = abs(model), self._beam / FWHM_PER_SIGMA
        top = blur(ndimage.maximum_filter(size, 1 + 2 * round(self._beam)), sigma, mirror=True)
        plateau = (
            top * special.expit((size / top.clip(_TINY) - self._edge) / _SOFTNESS) * (size > 0)
        )
        sky, seen = (size + self._squaring * (plateau - size)) * self._texture, blur(size, sigma)
        for _ in range(_MATCHINGS):
            sky *= seen / blur(sky, sigma).clip(_TINY)
        halo = self._halo * quick_blur(model, self._halo_width)
        return np.asarray(sky * np.sign(model) + halo, np.float32)
