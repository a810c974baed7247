"""One plane of the cube, as the solver sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.terms.normal import NormalOperator

if TYPE_CHECKING:
    from casa_hyperairi.engine.terms.dish.term import DishTerm
    from casa_hyperairi.engine.terms.interferometer import Interferometer


@dataclass(frozen=True)
class Plane:
    """The image-domain problem `dirty = operator(sky) + noise` at one frequency.

    Images are divided by the sum of the weights, so the PSF peaks at 1.
    """

    index: int
    """Channel of the output cube. Wholly flagged channels have no Plane."""
    frequency: float
    """Hz."""
    dirty: Image
    """Jy/beam."""
    operator: NormalOperator
    noise: float
    """The heuristic image-domain noise sqrt(L')/L in Jy/pixel, for the measured noise."""
    rms: float
    """The rms in Jy/beam that the measured noise gives a residual image."""
    beam_pixels: float
    """Geometric mean of the fitted beam's two FWHMs, in pixels."""
    term: "Interferometer | None" = None
    """The visibilities behind the images, if there are any."""
    prepare: "Callable[[Inset, int], Plane] | None" = None
    """(inset, threads) -> the plane of that part. If this is given, the costly preparations are put
    off: `noise` and the operator's `norm` are NaN, and it applies by gridding."""
    dish: "DishTerm | None" = None
    """A single dish's term, which `dirty` and `operator` then include."""
