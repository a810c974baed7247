"""Which safeguards a round has, in the order in which their hooks are called."""

from collections.abc import Collection

from casa_hyperairi.engine.solver.safeguards.divergence import Divergence
from casa_hyperairi.engine.solver.safeguards.faint_flux import FaintFlux
from casa_hyperairi.engine.solver.safeguards.focus import Focus
from casa_hyperairi.engine.solver.safeguards.negative import NegativeSky
from casa_hyperairi.engine.solver.safeguards.outside import Outside
from casa_hyperairi.engine.solver.safeguards.overshoot import Overshoot
from casa_hyperairi.engine.solver.safeguards.points import FreePoints
from casa_hyperairi.engine.solver.safeguards.safeguard import Safeguard
from casa_hyperairi.engine.solver.safeguards.seeds import Seeds
from casa_hyperairi.engine.solver.safeguards.tether import Polish, Tether
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.errors import ParameterError

SAFEGUARDS = (
    *("divergence", "outside", "convex_start", "points", "seeds", "scatter", "cores", "rim"),
    *("negative", "patience", "noise_floor", "overshoot", "focus", "tether", "faint_flux"),
    *("bad_data", "even_weights", "confinement", "variation"),
)
"""The names that `without` takes, of safeguards and revisers alike. 'noise_floor' is the choice of
the depth. 'scatter', 'rim' and 'patience' name nothing, and are kept for their callers."""


def check_names(without: Collection[str]) -> None:
    if unknown := sorted(set(without) - set(SAFEGUARDS)):
        raise ParameterError(
            f"without: there is no safeguard {unknown[0]!r}. Choose from {SAFEGUARDS}."
        )


def safeguards_for(state: SolverState) -> list[Safeguard]:
    """Return new safeguards: those that suit the recipe and the prior, less `settings.without`."""
    schedule, fast = state.schedule, state.settings.accelerate
    joint = schedule.checked_by == "band"
    suited: list[tuple[Safeguard, object]] = [
        (Divergence(), True),
        (Outside(), state.problem.window.whole),
        (Polish(), state.problem.polish),
        (FreePoints(), True),
        (Seeds(), fast and joint and schedule.takes_regions),
        (NegativeSky(joint), state.infers_sign),
        (Overshoot(), fast),
        (Focus(joint), fast and schedule.takes_regions),
        (Tether(schedule.tether), fast and schedule.tether),
        (FaintFlux(joint), fast and schedule.checked_by),
    ]
    return [guard for guard, suits in suited if suits and guard.name not in state.settings.without]
