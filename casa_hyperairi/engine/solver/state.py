"""A round under way: all that the loop and its safeguards share."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Cube, Vector
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.priors.prior import Schedule, State
from casa_hyperairi.engine.priors.schedule import first_level
from casa_hyperairi.engine.solver.data_term import Cycles, DataTerm
from casa_hyperairi.engine.solver.iterates import Iterates
from casa_hyperairi.engine.solver.noise_level import NoiseLevel
from casa_hyperairi.engine.solver.outcome import Progress
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.recipe import Recipe
from casa_hyperairi.engine.solver.thin_cube import ThinCube
from casa_hyperairi.engine.terms.atlas import Regions
from casa_hyperairi.engine.terms.band import Band

_RUN_UP = 2.6
"""Trials, and a round at the level that they have chosen, are annealed by at least this factor.
Only annealing takes long steps, and without them broad sidelobes stay as sources."""


@dataclass
class Record:
    """What has happened so far."""

    iteration: int = 0
    ending: list[Any] | None = None
    """If the present estimate has converged or settled: which, and for what `tolerance`."""
    history: list[Progress] = field(default_factory=list)
    acted: list[str] = field(default_factory=list)
    """The safeguards that have changed something."""
    checkups: int = 0
    """0, or 1 after an early checkup, or 2 after the last."""


class SolverState:
    """Every method is collective."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        if problem.given.warm:
            least = schedule.least_settling
            schedule = replace(schedule, least_settling=least // 2, most_settling=least // 2)
        self.problem, self.schedule = replace(problem, onward=None), schedule
        self.settings = problem.settings
        self.band: Band = problem.band
        self.data = DataTerm(self.band, problem.given.stopwatch, problem.sources)
        self.constraint = problem.constraint
        self._norms = self.band.gather(plane.operator.norm for plane in self.band.planes)
        self.recipe = (
            Recipe.accelerated(self._norms, schedule)
            if self.settings.accelerate
            else Recipe.plain(self._norms)
        )
        self.regions: Regions | None = None
        """Where the prior works. None is everywhere."""
        self.record = Record()
        start = problem.start if problem.onward is None else problem.onward
        self.iterates, self.from_nothing = Iterates(self.band, start), start is None
        self.level = NoiseLevel(1.0, problem.level.tolist())

    @property
    def noise(self) -> Vector:
        """The prior's noise level in Jy/pixel, for every plane."""
        return self.band.noise * self.settings.noisescale * self.level.factor

    @property
    def infers_sign(self) -> bool:
        """Whether the sky may become negative where the data demand it."""
        validation = self.problem.validation
        return self.settings.signed == "auto" and not (validation and validation.positive)

    @property
    def excess(self) -> float:
        """The data's errors over the thermal noise if trials were needed, and otherwise 0."""
        found = self.problem.validation
        return found.excess if found and found.basis == "hidden" else 0.0

    def sky(self, k: int) -> Sky:
        """Return the latest model of my plane `k`."""
        return self.data.sources.sky(k, self.iterates.model[k])

    def note(self, safeguard: str) -> None:
        """Record for the summary that a safeguard has changed something."""
        if safeguard not in self.record.acted:
            self.record.acted.append(safeguard)

    def heat(self) -> None:
        """Before the first iteration, set the noise level as high as the residual calls for."""
        band, data, residual = self.band, self.data, self.data.target
        if not self.from_nothing or data.sources:
            residual = data.major_cycle(self.iterates.model, 0).residual
            data.cycles = Cycles(sensitivity=[0.0] * band.size if self.problem.given.warm else None)
        peaks = band.gather(abs(plane).max() for plane in residual)
        heuristic = band.noise * self.settings.noisescale * self.level.floor
        first = first_level(peaks, self._norms) / heuristic
        anneals = self.recipe.anneals and not self.problem.polish
        headroom, found = max(1.0, float(first.max())), self.problem.validation
        if self.from_nothing and self.level.raised and found and found.tried:
            headroom = max(headroom, _RUN_UP * self.schedule.last_headroom)
        self.level = NoiseLevel(headroom if anneals else 1.0, self.level.floor)

    def stored(self) -> State:
        """Return all that `restore` needs."""
        scalars = {
            "record": asdict(self.record),
            "level": asdict(self.level),
            "cycles": asdict(self.data.cycles),
            "rough": self.data.rough,
        }
        now, then = (
            self.data.sources.stored("source"),
            self.data.anchored_sources.stored("anchored"),
        )
        planes = self._cubes() | {"anchor": self.data.anchor.dense()} | now.planes | then.planes
        if isinstance(self.constraint.signed, np.ndarray):
            planes["signed"] = self.constraint.signed
        shared = now.shared | then.shared
        if self.regions:
            planes["tiles"], shared["common_tiles"] = self.regions.tiles, self.regions.common
        return State(planes, shared, scalars)

    def restore(self, stored: State) -> None:
        """Take up the state of a stored run."""
        for name, cube in self._cubes().items():
            if len(cube):
                cube[:] = stored.planes[name]
        data = self.data
        if self.band.planes:
            data.anchor = ThinCube(stored.planes["anchor"])
        data.sources = data.sources.restored(stored, "source")
        data.anchored_sources = data.anchored_sources.restored(stored, "anchored")
        if "signed" in stored.planes:
            self.constraint = replace(self.constraint, signed=stored.planes["signed"])
        if "tiles" in stored.planes:
            tiles = stored.planes["tiles"], stored.shared["common_tiles"]
            self.regions = Regions.of(*tiles, self.band.shape)
        record = stored.scalars["record"]
        self.record = Record(**record | {"history": [Progress(**row) for row in record["history"]]})
        self.level = NoiseLevel(**stored.scalars["level"])
        if stored.scalars.get("rough", False) != data.rough:
            data.anchor_again()
        self.data.cycles = Cycles(**stored.scalars["cycles"])

    def _cubes(self) -> dict[str, Cube]:
        return self.iterates.cubes() | {"target": self.data.target}
