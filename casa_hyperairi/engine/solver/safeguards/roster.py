"""Which safeguards a run has, in the order in which their hooks are called."""

from casa_hyperairi.engine.priors.prior import Schedule
from casa_hyperairi.engine.solver.safeguards.convex_start import ConvexStart, SolveConvex
from casa_hyperairi.engine.solver.safeguards.cores import Cores
from casa_hyperairi.engine.solver.safeguards.divergence import Divergence
from casa_hyperairi.engine.solver.safeguards.faint_flux import FaintFlux
from casa_hyperairi.engine.solver.safeguards.focus import Focus
from casa_hyperairi.engine.solver.safeguards.negative import NegativeSky
from casa_hyperairi.engine.solver.safeguards.noise_floor import NoiseFloor
from casa_hyperairi.engine.solver.safeguards.outside import Outside
from casa_hyperairi.engine.solver.safeguards.overshoot import Overshoot
from casa_hyperairi.engine.solver.safeguards.patience import Patience
from casa_hyperairi.engine.solver.safeguards.points import FreePoints
from casa_hyperairi.engine.solver.safeguards.rim import Rim
from casa_hyperairi.engine.solver.safeguards.safeguard import Safeguard
from casa_hyperairi.engine.solver.safeguards.scatter import Scatter
from casa_hyperairi.engine.solver.safeguards.seeds import Seeds
from casa_hyperairi.engine.solver.safeguards.tether import Tether
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.errors import ParameterError

_KINDS = (
    Divergence,
    Outside,
    ConvexStart,
    FreePoints,
    Seeds,
    Scatter,
    Cores,
    Rim,
    NegativeSky,
    Patience,
    NoiseFloor,
    Overshoot,
    Focus,
    Tether,
    FaintFlux,
)
SAFEGUARDS = tuple(kind.name for kind in _KINDS)


def safeguards_for(
    settings: SolverSettings, schedule: Schedule, solve_convex: SolveConvex
) -> list[Safeguard]:
    """Return new safeguards: those that suit the recipe and the prior, less `settings.without`."""
    if unknown := sorted(set(settings.without) - set(SAFEGUARDS)):
        raise ParameterError(f"There is no safeguard {unknown[0]!r}. Choose from {SAFEGUARDS}.")
    joint = schedule.checked_by == "band"
    chosen: list[Safeguard] = [
        Divergence(),
        FreePoints(),
        Outside(),
        Scatter(),
        Cores(),
        NoiseFloor(),
    ]
    if settings.signed == "auto":
        chosen.append(NegativeSky(joint))
    if settings.accelerate:
        chosen.append(Overshoot())
        if schedule.checked_by:
            chosen.append(FaintFlux(joint))
            chosen.append(Patience() if settings.signed is True else Rim())
        if schedule.takes_regions:
            chosen.append(Focus(joint))
            if joint:
                chosen.append(Seeds())
        if schedule.convex_start:
            chosen.append(ConvexStart(solve_convex))
        if schedule.tether:
            chosen.append(Tether(schedule.tether))
    chosen.sort(key=lambda safeguard: SAFEGUARDS.index(safeguard.name))
    return [safeguard for safeguard in chosen if safeguard.name not in settings.without]
