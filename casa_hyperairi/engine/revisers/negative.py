"""Beginning again when the model has already imitated a negative source with false emission."""

from dataclasses import dataclass, replace

from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import RoundResult
from casa_hyperairi.engine.solver.safeguards.negative import NegativeSky


@dataclass(frozen=True)
class DeepAbsorption(Reviser):
    """`NegativeSky` takes in shallower ones as the round goes on."""

    name = "negative"
    shallow: float = 20.0
    """The depth over the thermal noise up to which the model has not imitated a negative peak."""

    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        state, band = result.state, problem.band
        deep = (result.misfit.peak >= self.shallow * band.rms).any()
        if problem.polish or not (deep and state.infers_sign):
            return None
        search = NegativeSky(state.schedule.checked_by == "band")
        found, depths = search.at_checkup(state)
        if depths.max() < self.shallow or (constraint := search.widened(state, found)) is None:
            return None
        return replace(problem, constraint=constraint, start=None, sources=state.data.sources)
