"""The interface of a denoiser: a call on an image, a noise level, and hints about the data."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.priors.learned.inputs import CONTINUUM_LIMIT, Side, pull
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.errors import ParameterError

SIDELOBE_REACH = 32
"""Pixels from the PSF's peak within which sidelobes count: half the side of a training image."""


class Sampling(NamedTuple):
    """The defaults are those of a well-filled array."""

    beam_pixels: float = 4.0
    norm: float = 60.0
    """L. Its root is about the noise of the dirty image, in units of the denoiser's."""
    sidelobes: float = 12.0
    """See `sidelobe_power`."""


def sidelobe_power(psf: Image, peak: tuple[int, int]) -> float:
    """Return the sum of the squares of a PSF of peak 1 near its peak, in pixels.

    For a Gaussian that is half of the beam's area, and for a sparse array many times as much.
    """
    x, y = (slice(max(0, at - SIDELOBE_REACH), at + SIDELOBE_REACH) for at in peak)
    return float(np.square(psf[x, y] / psf[peak], dtype=np.float64).sum())


def band_sampling(band: Band, tied: bool) -> list[Sampling]:
    """Describe each plane of the band. Tied planes all act as the finest. Collective."""
    norms = band.gather(plane.operator.norm for plane in band.planes)
    powers = band.gather(band.map(_sidelobes, band.planes))
    rows = [Sampling(*row) for row in np.transpose([band.beam_pixels, norms, powers]).tolist()]
    return [min(rows)] * band.size if tied else rows


def _sidelobes(plane: Plane) -> float:
    """Measure the response to the observed pixel that is nearest to the image's centre."""
    if (convolve := plane.operator.convolution) and convolve.rough:
        return sidelobe_power(convolve.psf(SIDELOBE_REACH), (SIDELOBE_REACH, SIDELOBE_REACH))
    point, observed = np.zeros_like(plane.dirty), plane.operator.observed
    x, y = np.array(point.shape) // 2
    if observed is not None and observed.any() and not observed[x, y]:
        spots = np.argwhere(observed)
        x, y = spots[np.square(spots - (x, y)).sum(axis=1).argmin()]
    point[x, y] = 1
    response = plane.operator.apply(point)
    return sidelobe_power(response, (x, y)) if response[x, y] > 0 else Sampling().sidelobes


@dataclass(frozen=True)
class Hints:
    """What a denoiser may know besides its image and noise level. It is free to ignore all."""

    sides: tuple[Side | None, Side | None] = (None, None)
    """The planes below and above."""
    limit: float = CONTINUUM_LIMIT
    """The most that either may move a pixel, in units of the noise level."""
    peak: float = 1.0
    """The sky's brightest pixel, in Jy/pixel."""
    headroom: float = 1.0
    """The noise level over the one at which annealing ends."""
    sampling: Sampling = field(default_factory=Sampling)
    """Of the plane, or of the finest among the planes that are tied together."""
    shared_noise: float = 1.0
    """The noise of coupled planes over that of one plane."""
    symmetry: int = 0
    """Which of the square's 8 flips and turns is applied before the network, and undone after."""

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
    of positive skies can diverge on negative emission. With `shield`, its input is clipped at 0.
    """

    def upright(z: Image) -> Image:
        return np.where(where, z.clip(0), z) if shield else z

    def inverted(z: Image) -> Image:
        return (-z).clip(0) if shield else -z

    above, below = (denoiser(f(image), sigma, hints.mapped(f)).clip(0) for f in (upright, inverted))
    return np.asarray(above - where * below)
