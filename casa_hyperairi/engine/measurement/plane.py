"""One plane of the cube, as the solver sees it."""

from collections.abc import Callable
from dataclasses import dataclass

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.measurement.convolution import PsfConvolution


@dataclass(frozen=True)
class Plane:
    """The image-domain problem `dirty = convolve(sky) + noise` at one frequency.

    Images are divided by the sum of the weights, so the PSF peaks at 1.
    """

    index: int
    """Channel of the output cube. Wholly flagged channels have no Plane."""
    frequency: float
    """Hz."""
    dirty: Image
    """Jy/beam."""
    convolve: PsfConvolution
    norm: float
    """L, the top eigenvalue of `convolve`."""
    noise: float
    """The heuristic image-domain noise sqrt(L')/L in Jy/pixel, for the measured noise."""
    rms: float
    """The rms in Jy/beam that the measured noise gives a residual image."""
    beam_pixels: float
    """Geometric mean of the fitted beam's two FWHMs, in pixels."""
    exact_residual: Callable[[Image, int], Image]
    """(model in Jy/pixel, threads) -> residual in Jy/beam, through the visibilities."""
    wide: bool = False
    """The PSF changes across the field, so `convolve` is only a rough guide."""
    margin: float = 1.0
    """`norm` is an upper bound, so that steps are safe: this many times the best estimate."""
