"""The prior of Hyper-uSARA and uSARA: reweighted average sparsity, under the constraint's sign.

The objective is that of Tang et al., section 3: the data term plus lambda = epsilon / gamma times
a log-sum of the SARA coefficients' norms, where gamma = 1.98 / L is the paper's step. An iteration
that takes other steps has its thresholds scaled to match, so it heads for the same image.
"""

import math
from dataclasses import asdict, dataclass

import numpy as np

from casa_hyperairi.arrays import Cube, Vector
from casa_hyperairi.engine.priors.prior import PriorContext, Schedule, State
from casa_hyperairi.engine.priors.sara.prox import BASES, SaraProx
from casa_hyperairi.engine.priors.sara.wavelet import Floats
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.stopwatch import Stopwatch

PAPER_STEP = 1.98
"""The paper's step, times L: just under the 2 at which the iteration would diverge."""
DICTIONARY_SCALE = 1 / math.sqrt(BASES)
"""Each basis is multiplied by this, which gives the dictionary a norm of 1."""

HEADROOM_POWER = 1 / 3
"""The prior follows this power of the solver's headroom. Thresholds of a few times the noise
fill in unmeasured spatial frequencies fastest, while weights taken at far higher ones lock in a
blurred image."""

OUTLIER = 2.0
"""The paper sets epsilon by the noisiest planes and gamma by the largest L, so one almost wholly
flagged plane would blur all the others. A plane counts as at most this many times the median."""

MOST_REWEIGHTINGS = 20
"""As in the authors' code. They are counted from the end of annealing."""
SHORTEST_CYCLE, LONGEST_CYCLE = 15, 150
"""The fewest and most iterations between reweightings. A cycle needs some to respond to new
weights."""
CYCLE_TOLERANCE = 1e-4
"""The relative change of the model at which a cycle of the plain iteration ends."""


@dataclass
class Reweighting:
    """Says when one convex problem has had enough iterations and the weights should be renewed."""

    age: int = 0
    count: int = 0
    annealed: bool = False
    change: float = 1.0

    def due(self, annealing: bool) -> bool:
        """Count one iteration, and return whether it begins a cycle."""
        self.age += 1
        if annealing:
            self.annealed, self.count = True, 0
        finished = self.annealed or self.change < CYCLE_TOLERANCE or self.age >= LONGEST_CYCLE
        if not finished or self.age < SHORTEST_CYCLE or self.count >= MOST_REWEIGHTINGS:
            return False
        self.age, self.count = 0, self.count + 1
        return True


class SaraPrior:
    """Hyper-uSARA's prior if `joint`, or else uSARA's for each plane. Calls are collective."""

    schedule = Schedule(
        cooling=0.97,
        momentum=0.99,
        step=1.0,
        annealing_degree=2,
        settling_degree=1,
        least_settling=80,
        most_settling=300,
        tolerance=3e-4,
    )

    def __init__(self, band: Band, joint: bool, stopwatch: Stopwatch | None = None) -> None:
        self._band, self._joint, self._stopwatch = band, joint, stopwatch or Stopwatch()
        self._prox = SaraProx(band, joint)
        self._weights = np.ones((1 if joint else len(band.planes), self._prox.size), np.float32)
        self._reweighting = Reweighting()
        norms = band.gather(p.operator.norm / p.operator.margin for p in band.planes)
        if joint:
            norms = np.maximum(norms, _without_outliers(norms).max())
        self._paper_step = PAPER_STEP / norms

    def __call__(self, noisy: Cube, context: PriorContext) -> Cube:
        with self._stopwatch("denoiser"):
            return self._denoise(noisy, context)

    def _denoise(self, noisy: Cube, context: PriorContext) -> Cube:
        noise = _without_outliers(context.noise) if self._joint else context.noise
        epsilon = self._epsilon(noise * context.headroom ** (HEADROOM_POWER - 1))
        # A plane that is too noisy is scaled down to the noise that it counts as having.
        gain = (noise / context.noise)[self._band.mine, None, None].astype(np.float32)
        noisy *= gain
        if context.iteration == 0:
            self._reweighting = Reweighting()
            self._prox.dual[:] = self._prox.dual_image[:] = 0
        if self._reweighting.due(context.annealing) or context.iteration == 0:
            self._reweight(context.model * gain, epsilon)
        steps = (self._paper_step if context.gamma is None else context.gamma) / self._paper_step
        radius = epsilon * DICTIONARY_SCALE
        model = self._prox.sweep(noisy, steps, radius, self._weights, context.constraint)
        model /= gain
        if not self._reweighting.annealed:
            self._reweighting.change = self._change(context.model, model)
        return model

    def state(self) -> State:
        state = State(
            planes={"sara_dual": self._prox.dual, "sara_dual_image": self._prox.dual_image},
            scalars={
                "sara_reweighting": asdict(self._reweighting),
                "sara_mirrored": self._prox.mirrored,
            },
        )
        (state.shared if self._joint else state.planes)["sara_weights"] = self._weights
        return state

    def restore(self, state: State) -> None:
        # A resumed run keeps its dictionary. Format 1 had no mirrored wavelet.
        mirrored = tuple(state.scalars.get("sara_mirrored", ()))
        if mirrored != self._prox.mirrored:
            self._prox = SaraProx(self._band, self._joint, mirrored)
        self._prox.dual = state.planes["sara_dual"]
        self._prox.dual_image = state.planes["sara_dual_image"]
        self._weights = (state.shared if self._joint else state.planes)["sara_weights"]
        self._reweighting = Reweighting(**state.scalars["sara_reweighting"])

    def _epsilon(self, noise: Vector) -> Floats:
        """Return the noise in a coefficient's norm, for each row of weights."""
        level = np.array([math.hypot(*noise)]) if self._joint else noise[self._band.mine]
        return np.maximum(level * DICTIONARY_SCALE, np.finfo(np.float32).tiny).astype(np.float32)

    def _reweight(self, model: Cube, epsilon: Floats) -> None:
        weights, floor = self._weights, epsilon[:, None]
        self._prox.norms(model, out=weights)
        weights *= DICTIONARY_SCALE
        weights += floor
        np.divide(floor, weights, out=weights)

    def _change(self, before: Cube, after: Cube) -> float:
        pairs = zip(before, after, strict=True)
        squares = [np.square(x).sum(dtype=float) for old, new in pairs for x in (new - old, new)]
        moved, size = self._band.gather(squares).reshape(-1, 2).sum(axis=0)
        return math.sqrt(moved / size) if size > 0 else 0.0


def _without_outliers(values: Vector) -> Vector:
    lower_median = np.sort(values)[(len(values) - 1) // 2]
    return np.asarray(np.minimum(values, OUTLIER * lower_median))
