"""A reconstruction under way: all that the loop and its safeguards share."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Cube, Vector
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.priors.prior import Schedule, State
from casa_hyperairi.engine.priors.schedule import first_level
from casa_hyperairi.engine.solver.data_term import Cycles, DataTerm
from casa_hyperairi.engine.solver.iterates import Iterates
from casa_hyperairi.engine.solver.noise_level import NoiseLevel
from casa_hyperairi.engine.solver.outcome import Progress
from casa_hyperairi.engine.solver.recipe import Recipe
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.solver.thin_cube import ThinCube
from casa_hyperairi.engine.terms.atlas import Regions
from casa_hyperairi.engine.terms.band import Band


@dataclass
class Record:
    """What has happened so far."""

    iteration: int = 0
    ending: list[Any] | None = None
    """If the present estimate has converged or settled: which, and for what `tolerance`."""
    history: list[Progress] = field(default_factory=list)
    acted: list[str] = field(default_factory=list)
    """The safeguards that have changed something."""
    restarts: int = 0
    """How often a remedy has made the run begin again."""


class SolverState:
    """Every method is collective."""

    def __init__(
        self,
        data: DataTerm,
        schedule: Schedule,
        settings: SolverSettings,
        constraint: Constraint,
        start: Cube | None,
    ) -> None:
        self.band: Band = data.band
        self.data, self.schedule, self.settings = data, schedule, settings
        self.constraint, self.start = constraint, start
        self._norms = self.band.gather(plane.operator.norm for plane in self.band.planes)
        self.recipe = (
            Recipe.accelerated(self._norms, schedule)
            if settings.accelerate
            else Recipe.plain(self._norms)
        )
        self.start_floor = [1.0] * self.band.size
        """The final noise level over the thermal one, if `start` was made at a known one."""
        self.regions: Regions | None = None
        """Where the prior works. None is everywhere."""
        self.record = Record()
        self.begin()

    @property
    def noise(self) -> Vector:
        """The prior's noise level in Jy/pixel, for every plane."""
        return self.band.noise * self.settings.noisescale * self.level.factor

    def note(self, safeguard: str) -> None:
        if safeguard not in self.record.acted:
            self.record.acted.append(safeguard)

    def forget_inferred_sign(self) -> None:
        """Take back the negative sky that signed='auto' has allowed, so that it is found afresh."""
        if "negative" in self.record.acted:
            self.record.acted.remove("negative")
            self.constraint = replace(self.constraint, signed=False)

    def begin(self) -> None:
        """Stand at the start model, with the noise level at its highest."""
        band, data = self.band, self.data
        self.iterates, residual = Iterates(band, self.start), data.target
        if self.start is not None or self.record.iteration or data.sources:
            count = data.cycles.count
            residual = data.major_cycle(self.iterates.model, self.record.iteration).residual
            data.cycles = Cycles(count, self.record.iteration)
        peaks = band.gather(abs(plane).max() for plane in residual)
        heuristic = band.noise * self.settings.noisescale * self.start_floor
        first = first_level(peaks, self._norms) / heuristic
        headroom = max(1.0, float(first.max())) if self.recipe.anneals else 1.0
        self.level = NoiseLevel(headroom, self.start_floor)

    def stored(self) -> State:
        """Return all that `restore` needs."""
        scalars = {
            "record": asdict(self.record),
            "level": asdict(self.level),
            "cycles": asdict(self.data.cycles),
            "start_floor": self.start_floor,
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
        """Stand where a stored run stood."""
        for name, cube in self._cubes().items():
            if len(cube):
                cube[:] = stored.planes[name]
        data, self.start_floor = self.data, stored.scalars.get("start_floor", self.start_floor)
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
