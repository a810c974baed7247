"""What the solver asks of a prior."""

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from numpy.typing import NDArray

from casa_hyperairi.arrays import Cube, Vector
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.priors.schedule import ANNEALING_DEGREE, COOLING, MOMENTUM
from casa_hyperairi.engine.terms.atlas import Regions


@dataclass
class State:
    """All that must be stored for iterations to go on later, on any number of ranks."""

    planes: dict[str, NDArray[Any]] = field(default_factory=dict)
    """Arrays whose first axis runs over this rank's planes."""
    shared: dict[str, NDArray[Any]] = field(default_factory=dict)
    """Arrays that are the same on every rank."""
    scalars: dict[str, Any] = field(default_factory=dict)
    """JSON-compatible values that are the same on every rank."""


@dataclass(frozen=True)
class PriorContext:
    """The circumstances of one backward step."""

    iteration: int
    """Counts from 0."""
    noise: Vector
    """The level to denoise at, in Jy/pixel, for every plane of the band."""
    model: Cube
    """The estimate that this iteration started from."""
    annealing: bool
    """True while `noise` is still being lowered to its final level."""
    headroom: float = 1.0
    """`noise` over its final level."""
    floor: float = 1.0
    """The final level over the thermal one: above 1 when the residual holds more than noise."""
    gamma: Vector | None = None
    """The step just taken on weakly measured modes, for every plane; None is the paper's."""
    constraint: Constraint = field(default_factory=Constraint)
    regions: Regions | None = None
    """None is the whole of every plane."""


@dataclass(frozen=True)
class Schedule:
    """How the accelerated iteration suits itself to a prior."""

    cooling: float = COOLING
    """Each iteration of annealing multiplies the noise level by this."""
    last_headroom: float = 1.0
    """Below this the level drops straight to its final value."""
    momentum: float = MOMENTUM
    step: float = 4 / 3
    """The gradient step, times L. Momentum near 1 needs less than 4/3."""
    annealing_degree: int = ANNEALING_DEGREE
    """PSF convolutions in one forward step while annealing."""
    settling_degree: int = 1
    """The same afterwards."""
    least_settling: int = 24
    """Iterations after annealing before convergence is tested."""
    most_settling: int = 200
    """Iterations after annealing at which a run with the default tolerance ends regardless."""
    tolerance: float = 3e-4
    tether: float = 0.0
    """Iterations beyond the default stop are drawn back by this share to the last major cycle's
    model. That bounds their drift along directions that the data do not measure."""
    convex_start: bool = False
    """On sparse coverage the prior goes on from the image that SARA finds."""
    takes_regions: bool = False
    """The prior can work on parts of the image."""
    checked_by: Literal["band", "plane"] | None = None
    """Whose data, if any, judge where the model has emission, and its flux."""


class Prior(Protocol):
    """The backward step. Calls are collective."""

    @property
    def schedule(self) -> Schedule: ...

    def __call__(self, noisy: Cube, context: PriorContext) -> Cube:
        """Return the denoised cube, yet to be constrained. `noisy` may be overwritten."""

    def state(self) -> State:
        """Return what the prior remembers between steps."""

    def restore(self, state: State) -> None:
        """Take up a stored state, ignoring entries that are not the prior's."""
