"""Holding iterations near the model of the last major cycle."""

from dataclasses import dataclass, field

from casa_hyperairi.arrays import Cube
from casa_hyperairi.engine.solver.data_term import Correction
from casa_hyperairi.engine.solver.safeguards.safeguard import Safeguard
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.stopping import convergence


@dataclass
class _Hold:
    tethered: bool = False


@dataclass(frozen=True)
class Tether(Safeguard):
    """A network's fixed point is not quite its best image: along directions that the data do not
    measure, bright sources creep and barely detected ones fade. This bounds that drift."""

    name = "tether"
    share: float
    """By which each result is drawn back."""
    memory: _Hold = field(default_factory=_Hold)

    def after_denoiser(self, state: SolverState, model: Cube) -> None:
        if self.memory.tethered:
            state.note(self.name)
            _draw_back(state, model, self.share)

    def wants_major_cycle(self, state: SolverState) -> bool:
        return not self.memory.tethered and convergence(state, SolverSettings()) is not None

    def before_anchoring(self, state: SolverState, correction: Correction) -> None:
        if self.wants_major_cycle(state) and correction.excess(state.level.factor) <= 1:
            self.memory.tethered = True


@dataclass(frozen=True)
class Polish(Safeguard):
    """Holds a network near the convex prior's image, from which it has started."""

    name = "convex_start"
    share: float = 0.3
    """By which each result is drawn back. Each retreat quarters what is left to the network, since
    shorter steps alone would only weaken the data's hold on it."""

    def after_denoiser(self, state: SolverState, model: Cube) -> None:
        _draw_back(state, model, 1 - (1 - self.share) * 0.25**state.problem.retreats)


def _draw_back(state: SolverState, model: Cube, share: float) -> None:
    for plane, anchor in zip(model, state.data.anchor, strict=True):
        plane += share * (anchor - plane)
