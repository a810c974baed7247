"""The seam for denoisers: a call on an image and a noise level."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.priors.learned.sampling import Sampling
from casa_hyperairi.engine.priors.learned.spectral_correction import CONTINUUM_LIMIT, pull
from casa_hyperairi.errors import ParameterError


class Side(NamedTuple):
    """A neighbouring plane."""

    image: Image
    gain: Image | float
    """The factor that takes it to the centre's frequency."""
    noise_ratio: float
    """Its noise over the centre's."""


@dataclass(frozen=True)
class Hints:
    """What a denoiser may know besides its image and noise level. It is free to ignore all."""

    sides: tuple[Side | None, Side | None] = (None, None)
    """The planes below and above."""
    limit: float = CONTINUUM_LIMIT
    """The most that either may move a pixel, in units of the noise level."""
    peak: float = 1.0
    """Of the sky, in Jy/pixel."""
    headroom: float = 1.0
    """The noise level over the one at which annealing ends."""
    sampling: Sampling = field(default_factory=Sampling)
    """Of the plane, or of the finest among the planes that are tied together."""
    shared_noise: float = 1.0
    """The noise that is left once the band's planes are tied together, over one plane's."""
    symmetry: int = 0
    """Which of the square's 8 flips and turns to look through."""

    def mapped(self, change: Callable[[Image], Image]) -> "Hints":
        """Return these hints with the neighbours' images changed."""
        below, above = (side and side._replace(image=change(side.image)) for side in self.sides)
        return replace(self, sides=(below, above))


class Denoiser(Protocol):
    """Calls come from several threads at once."""

    def __call__(self, image: Image, sigma: float, hints: Hints, /) -> Image:
        """Return the estimate of a positive sky from `image`, (nx, ny) with noise `sigma`.

        Both are in Jy/pixel. The result need not be clipped at zero.
        """


@dataclass(frozen=True)
class FunctionDenoiser:
    """A user's `function(image, sigma)`. It sees the spectrally corrected mean of the window."""

    function: Callable[[Image, float], Image]

    def __call__(self, image: Image, sigma: float, hints: Hints, /) -> Image:
        pulls = [pull(image, *side, hints.limit * sigma) for side in hints.sides if side]
        result = np.asarray(self.function(sum(pulls, image.copy()), sigma))
        if result.shape != image.shape or result.dtype.kind not in "fiu":
            raise ParameterError(
                f"denoiser returned {result.dtype} of shape {result.shape}. It must return a "
                f"real image of the shape that it was given, {image.shape}."
            )
        return result.astype(np.float32)


def denoise_signed(
    denoiser: Denoiser,
    image: Image,
    sigma: float,
    hints: Hints,
    where: Mask | bool,
    shield: bool = True,
) -> Image:
    """Return P(z) - P(-z) in `where` and P(z) elsewhere, with P the denoiser's positive part.

    That is odd in z, and takes a soft threshold for positive skies to the usual one. A denoiser
    of positive skies can diverge if it is shown negative emission, which `shield` hides from it.
    """

    def upright(z: Image) -> Image:
        return np.where(where, z.clip(0), z) if shield else z

    def inverted(z: Image) -> Image:
        return (-z).clip(0) if shield else -z

    above, below = (denoiser(f(image), sigma, hints.mapped(f)).clip(0) for f in (upright, inverted))
    return np.asarray(above - where * below)
