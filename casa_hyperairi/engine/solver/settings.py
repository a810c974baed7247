"""What a reconstruction is asked to do."""

from dataclasses import dataclass, field
from typing import Literal, Protocol

from casa_hyperairi.arrays import Cube
from casa_hyperairi.engine.calibration.settings import SelfCal
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.solver.misfit import Misfit


class StopFigures(Protocol):
    def __call__(self, residual: Cube, /, inset: Inset | None = None) -> Misfit:
        """Return the figures of a residual of the whole image, or of an inset. Collective."""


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
    signed: bool | Literal["auto"] = "auto"
    """Whether the sky may be negative. 'auto' lets it be where the data clearly demand that."""
    drops_bad_data: bool = True
    selfcal: SelfCal = field(default_factory=SelfCal)
    without: frozenset[str] = frozenset()
    """The names of safeguards to leave out."""
    depth: StopFigures | None = None
    """Gives the figures of a residual that `threshold` and `nsigma` hold for, if they are not those
    of every plane."""
