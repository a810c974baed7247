"""A reconstruction under way: everything that changes from one iteration to the next."""

import logging
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Cube, Mask, Vector
from casa_hyperairi.engine.measurement.band import Band
from casa_hyperairi.engine.priors import schedule as acceleration
from casa_hyperairi.engine.priors.prior import Prior, State, Step
from casa_hyperairi.engine.solver import bright_points
from casa_hyperairi.engine.solver.data_term import Cycles, DataTerm, norm
from casa_hyperairi.engine.solver.divergence import MOST_RETREATS, Watch
from casa_hyperairi.engine.solver.forward_backward import Misfit, Stride, forward_backward
from casa_hyperairi.engine.solver.islands import Islands
from casa_hyperairi.engine.solver.noise_level import NoiseLevel
from casa_hyperairi.engine.solver.outcome import Progress
from casa_hyperairi.engine.solver.overshoot import TOO_FAR, Restraint
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.errors import HyperAiriError
from casa_hyperairi.stopwatch import Stopwatch

log = logging.getLogger(__name__)

PLAIN_STEP = 1.98
REFITS = (1, 9)
"""Iterations after annealing that fit bright points exactly, if the residual is not noise."""
CLEARINGS = (1, 6, 12)
"""Iterations after annealing that clear the islands which the data do not detect."""
AVERAGED = 8
"""Once annealing ends, the estimate is a running mean of about this many iterates, which removes
the jitter of random flips and turns."""


@dataclass
class Course:
    """The counters of a run."""

    iteration: int = 0
    retreats: int = 0
    tethered: bool = False
    """The run has passed the point where the default settings end it."""
    ending: list[Any] | None = None
    """If the present estimate has converged or settled: which, and for what `tolerance`."""
    history: list[Progress] = field(default_factory=list)


class Run:
    """Holds the iterates and takes one iteration at a time. Every method is collective."""

    def __init__(
        self,
        band: Band,
        prior: Prior,
        settings: SolverSettings,
        start: Cube | None,
        support: Mask | None,
        stopwatch: Stopwatch,
    ) -> None:
        self.band, self.prior, self.settings, self.support = band, prior, settings, support
        self.data = DataTerm(band, stopwatch)
        self.course = Course()
        self._start = start
        self._heuristic = band.noise * settings.noisescale
        self._norms = band.gather(plane.norm for plane in band.planes)
        self._begin()

    @property
    def noise(self) -> Vector:
        """The prior's noise level in Jy/pixel, for every plane."""
        return self._heuristic * self.level.factor

    def _begin(self) -> None:
        """Stand at the start model, with the noise level at its highest."""
        band = self.band
        self.model = band.zeros() if self._start is None else self._start.astype(np.float32)
        self._previous, self.estimate = self.model.copy(), self.model.copy()
        residual = self.data.target
        if self._start is not None or self.course.retreats:
            cycles = self.data.cycles
            residual = self.data.major_cycle(self.model, self.course.iteration).residual
            self.data.cycles = Cycles(cycles.count, self.course.iteration)
        peaks = band.gather(abs(plane).max() for plane in residual)
        first = acceleration.first_level(peaks, self._norms) / self._heuristic
        headroom = max(1.0, float(first.max())) if self.settings.accelerate else 1.0
        self.level = NoiseLevel(headroom, [1.0] * band.size, self.settings.accelerate)
        self._watch, self.course.tethered = Watch(), False
        self._restraint = Restraint([0.0] * band.size, [0.0] * band.size)

    def iterate(self) -> Misfit | None:
        """Take one iteration. Return None if it diverged and the run has begun again."""
        band, level, schedule = self.band, self.level, self.prior.schedule
        stride = self._stride()
        floor = float(np.mean(level.floor))
        step = Step(
            level.age, self.noise, self.model, level.annealing, level.headroom, floor, stride.gamma
        )
        with np.errstate(over="ignore", invalid="ignore"):
            model, misfit = forward_backward(
                band, self.data, self.prior, self._previous, step, stride, self.support
            )
            self._previous, self.model = self.model, model
            change, flux = self._average()
        self.course.iteration += 1
        self.course.ending = None
        excess = float(np.mean(misfit.rms / band.rms))
        slack = float(step.noise.mean()) * band.shape[0] * band.shape[1]
        factor = float(np.mean(step.noise / band.noise))
        if self._watch.diverged(excess, flux, factor, slack):
            self._retreat()
            return None
        level.advance(misfit.robust_rms / band.rms, schedule)
        if self.settings.accelerate and level.raised and level.settled in REFITS:
            self._refit_bright_points(misfit)
        if self.settings.accelerate and schedule.checked_by and level.settled in CLEARINGS:
            self._clear_islands(schedule.checked_by == "band")
        to_come = level.remaining(schedule) + max(0, schedule.least_settling - level.settled)
        expected = self.course.iteration + to_come
        self.course.history.append(
            Progress(
                iteration=self.course.iteration,
                expected=min(expected, self.settings.niter or expected),
                change=change,
                flux=flux,
                residual_ratio=excess,
                noise_factor=factor,
                major_cycles=self.data.cycles.count,
            )
        )
        return misfit

    def major_cycle(self) -> tuple[Cube, Vector]:
        """Return the estimate's exact residual, and how far convolution was from it."""
        guarded = self.data.wide and self.level.annealing
        found = self.data.major_cycle(self.estimate, self.course.iteration, guarded)
        self._restraint.learn(found.overshoot, found.error)
        for k in np.flatnonzero(found.overshoot[self.band.mine] > TOO_FAR):
            self.model[k] = self._previous[k] = self.estimate[k]
        rms = self.band.gather(norm(plane) / plane.size**0.5 for plane in found.residual)
        self._watch.corrected(float(np.mean(rms / self.band.rms)))
        return found.residual, found.disagreement

    def _refit_bright_points(self, misfit: Misfit) -> None:
        def refit(k: int) -> None:
            model, rms = self.model[k], float(misfit.rms[self.band.mine][k])
            free = None if self.support is None else self.support[k]
            convolve = partial(self.data.convolve, k)
            change = bright_points.refit(model, self.data.residual(k, model), rms, convolve, free)
            np.maximum(model + change, 0, out=model)
            for cube in (self._previous, self.estimate):
                np.copyto(cube[k], model, where=change != 0)

        peaks = self.band.gather(plane.max() for plane in self.model)
        if np.mean(peaks / misfit.rms) > bright_points.NEEDED_FROM:
            self.band.map(refit, range(len(self.model)))

    def _clear_islands(self, joint: bool) -> None:
        rms = (self.band.rms * self.noise / self.band.noise)[self.band.mine]
        islands, planes = Islands(self.band, self.data, self.model, rms), range(len(self.model))
        if joint:
            found = [islands.false_in_band()] * len(planes)
        else:
            found = self.band.map(islands.false_in_plane, planes)
        for cube in (self.model, self._previous, self.estimate):
            for plane, false in zip(cube, found, strict=True):
                plane[false] = 0

    def _stride(self) -> Stride:
        caution = 0.5**self.course.retreats
        if not self.settings.accelerate:
            step = np.full(self.band.size, caution * PLAIN_STEP / self._norms.max())
            return Stride(0.0, 1, step)
        schedule = self.prior.schedule
        degree = schedule.annealing_degree if self.level.annealing else schedule.settling_degree
        momentum = acceleration.momentum(np.array(self.level.age), schedule.momentum)
        tether = schedule.tether * self.course.tethered
        step = caution * schedule.step / self._norms
        stride = Stride(caution**2 * float(momentum), degree, step, tether)
        threshold = self._restraint.threshold(self.course.iteration - self.data.cycles.iteration)
        restrained = self.level.annealing and threshold.any()
        return replace(stride, shrinkage=threshold * stride.gamma) if restrained else stride

    def _average(self) -> tuple[float, float]:
        """Bring the estimate up to date. Return its relative change and its mean flux."""
        count = min(1 + self.level.settled // 2, AVERAGED) if self.settings.accelerate else 1

        def update(k: int) -> tuple[float, float, float]:
            change = (self.model[k] - self.estimate[k]) / count
            self.estimate[k] = self.estimate[k] + change if count > 1 else self.model[k]
            flux = float(self.estimate[k].sum(dtype=np.float64))
            return norm(change) ** 2, norm(self.estimate[k]) ** 2, flux

        rows = self.band.map(update, range(len(self.model)))
        moved, size, flux = self.band.gather(np.ravel(rows)).reshape(-1, 3).mean(axis=0)
        # An almost empty model would never converge relative to itself, so noise counts as well.
        size += np.mean(self.noise**2) * self.band.shape[0] * self.band.shape[1]
        return float(np.sqrt(moved / size)), float(flux)

    def _retreat(self) -> None:
        if self.course.retreats == MOST_RETREATS:
            raise HyperAiriError(
                f"The iteration diverged {MOST_RETREATS + 1} times, even with short steps. If "
                "shelf names your own denoisers, they are not stable on these data: leave shelf "
                "empty, raise noisescale, or use deconvolver='hyperusara'."
            )
        self.course.retreats += 1
        log.warning(
            "Iteration %d diverged; starting again with shorter steps and less momentum.",
            self.course.iteration,
        )
        self._begin()

    def _cubes(self) -> dict[str, Cube]:
        return {
            "model": self.model,
            "previous": self._previous,
            "estimate": self.estimate,
            "target": self.data.target,
            "anchor": self.data.anchor,
        }

    def state(self) -> State:
        """Return all that `restore` needs, the prior's state included."""
        prior = self.prior.state()
        parts = {
            "course": self.course,
            "level": self.level,
            "watch": self._watch,
            "cycles": self.data.cycles,
            "restraint": self._restraint,
        }
        scalars = {name: asdict(part) for name, part in parts.items()}  # type: ignore[call-overload]
        return State(prior.planes | self._cubes(), prior.shared, prior.scalars | scalars)

    def restore(self, state: State) -> None:
        """Stand where a stored run stood."""
        for name, cube in self._cubes().items():
            if len(cube):
                cube[:] = state.planes[name]
        course = state.scalars["course"]
        self.course = Course(**course | {"history": [Progress(**row) for row in course["history"]]})
        self.level = NoiseLevel(**state.scalars["level"])
        self._watch = Watch(**state.scalars["watch"])
        self.data.cycles = Cycles(**state.scalars["cycles"])
        if "restraint" in state.scalars:
            self._restraint = Restraint(**state.scalars["restraint"])
        self.prior.restore(state)
