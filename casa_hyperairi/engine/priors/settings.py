"""Which prior a reconstruction uses."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from casa_hyperairi.arrays import Image

Deconvolver: TypeAlias = Literal["hyperairi", "airi", "hyperusara", "usara"]


@dataclass(frozen=True)
class PriorSettings:
    """Which prior, and how it runs."""

    deconvolver: Deconvolver = "hyperairi"
    continuum: bool = True
    """Spectra are smooth (specmode 'mvc' or 'mfs'), so the whole band may be tied together."""
    alpha: Image | float | Literal["dirty"] | None = None
    """The index to start from: a map (NaN where unknown), a number, or the dirty cube's."""
    fix_alpha: bool = False
    shelf: Path | None = None
    facetsize: int | None = None
    device: str = "auto"
    seed: int = 0
    denoiser: Callable[[Image, float], Image] | None = None
    """f(image, sigma) in Jy/pixel, in place of the shelf's networks."""
