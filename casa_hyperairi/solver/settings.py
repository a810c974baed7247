"""What a reconstruction is asked to do."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from casa_hyperairi.arrays import Image

Deconvolver: TypeAlias = Literal["hyperairi", "airi", "hyperusara", "usara"]


@dataclass(frozen=True)
class SolverSettings:
    """The iteration and its stops."""

    niter: int | None = None
    """A cap on iterations; None runs to convergence."""
    nmajor: int | None = None
    """A cap on major cycles."""
    threshold: float = 0.0
    """Stop when every plane's peak residual is below this, in Jy/beam."""
    nsigma: float = 0.0
    """Stop when every plane's peak residual is below this many times its robust rms."""
    tolerance: float | None = None
    """Relative change of the model that counts as converged; None is the default."""
    accelerate: bool = True
    noisescale: float = 1.0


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
