"""The seam between the data and the solver."""

from dataclasses import dataclass
from typing import Protocol

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.terms.convolution import Convolution, RoughConvolution


class Response(Protocol):
    def __call__(self, model: Image, nthreads: int = 1, /) -> Image:
        """Return the dirty image in Jy/beam of a model in Jy/pixel."""


class ExactResidual(Protocol):
    def __call__(self, model: Image, nthreads: int = 1, points: Points | None = None, /) -> Image:
        """Return the residual in Jy/beam of pixels and components, through the visibilities."""


@dataclass(frozen=True)
class NormalOperator:
    """Re(Phi^H W Phi) for one plane, divided by the sum of the weights."""

    apply: Response
    """Quick and symmetric, and close enough to the exact operator for major cycles to mend."""
    exact_residual: ExactResidual
    norm: float
    """L, the top eigenvalue of `apply`."""
    margin: float = 1.0
    """`norm` is an upper bound, so that steps are safe: this many times the best estimate."""
    wide: bool = False
    """The PSF changes across the field, so `apply` is only a rough guide."""
    noise_map: Image | None = None
    """Each pixel's rms over the plane's, and 0 where nothing was observed. None is even."""
    response: Image | None = None
    """The model is the true sky times this, and spectra are to be those of that sky. None is 1."""

    @property
    def convolution(self) -> Convolution | None:
        """`apply`, if the whole image has one PSF."""
        return self.apply if isinstance(self.apply, Convolution) else None

    @property
    def rough(self) -> RoughConvolution | None:
        """Its quickest form, if the image is large enough for one."""
        return self.convolution.rough if self.convolution else None

    @property
    def observed(self) -> Mask | None:
        """The pixels that the data say something about. None is all."""
        return None if self.noise_map is None else self.noise_map > 0

    def whitened(self, residual: Image) -> Image:
        """Return the observed pixels of a residual, scaled to have the plane's rms."""
        if self.noise_map is None:
            return residual
        return residual[self.observed] / self.noise_map[self.observed]
