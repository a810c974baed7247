"""What a reconstruction reports, as it goes and at its end."""

from dataclasses import dataclass, field

from casa_hyperairi.arrays import Cube, Vector
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.priors.constraint import Constraint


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

    def whole(self) -> Cube:
        """Return the whole sky inside the image, in Jy/pixel."""
        return self.components.deposited(self.model)
