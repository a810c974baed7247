"""What a reconstruction reports, as it goes and at its end."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from casa_hyperairi.arrays import Cube, Vector
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.calibration.light_curve import LightCurve
from casa_hyperairi.engine.data.flags import Flags
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.terms.dish.scale import FluxScale

Correction: TypeAlias = Gains | LightCurve


@dataclass(frozen=True)
class Progress:
    """The state after one iteration, the same on every rank."""

    iteration: int
    """Iterations done."""
    expected: int
    """The present guess of how many there will be."""
    change: float
    """Relative change of the model in this iteration."""
    flux: float
    """Mean over planes of the model's flux, in Jy."""
    residual_ratio: float
    """Residual rms over the rms that the measured noise explains, averaged over planes."""
    noise_factor: float
    """The denoiser's noise level over the heuristic one."""
    major_cycles: int


@dataclass(frozen=True)
class Validation:
    """How deep the data let the model go, and how that is known."""

    level: list[float]
    """The prior's final noise level over the thermal one, for each plane of the band."""
    basis: Literal["thermal", "hidden", "residual", "earlier"]
    """The errors are thermal; hidden baselines chose; there were too few to hide, so the residual
    did; or a checkpoint of an earlier release holds it."""
    excess: float = 1.0
    """The largest of the planes' errors, over their thermal noise."""
    hidden: int = 0
    """How many baselines were hidden."""
    tried: list[float] = field(default_factory=list)
    """The levels of the trial, from the highest down."""
    misfits: list[float] = field(default_factory=list)
    """That of the hidden baselines at each, over their thermal noise."""
    positive: bool = False
    """A sky that may be negative predicted them no better, so it may not be."""


@dataclass(frozen=True)
class Solution:
    """The result for this rank's planes."""

    model: Cube
    """Jy/pixel, without the components. `whole` has them too."""
    residual: Cube
    """Jy/beam, from the exact operator."""
    noise: Vector
    """The final noise level of the prior in Jy/pixel, for every plane of the band."""
    iterations: int
    major_cycles: int
    stop_reason: str
    history: tuple[Progress, ...]
    components: Components
    acted: tuple[str, ...] = ()
    """The names of the safeguards that changed something."""
    constraint: Constraint = field(default_factory=Constraint)
    """As it was at the end."""
    validation: Validation | None = None
    """None if the run stopped before its depth was in question."""
    flags: Flags = field(default_factory=Flags)
    """The data that were left out."""
    correction: Correction | None = None
    """What the data were corrected by."""
    dish_scale: FluxScale | None = None
    evened: bool = False
    """It was fitted with more even weights than its residual has."""
    convex: bool = False
    """It is SARA's image, or a network's polish of that."""
    rounds: int = 1
    """The iterations, major cycles and history are those of the last."""

    def whole(self) -> Cube:
        """Return the whole sky inside the image, in Jy/pixel."""
        return self.components.deposited(self.model)
