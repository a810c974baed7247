"""One iteration, and one major cycle, with the safeguards' hooks around them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.priors.prior import Prior, PriorContext, State
from casa_hyperairi.engine.solver.data_term import Correction
from casa_hyperairi.engine.solver.gradient import descend
from casa_hyperairi.engine.solver.misfit import Misfit, measure
from casa_hyperairi.engine.solver.outcome import Progress
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Safeguard
from casa_hyperairi.engine.solver.sources.source_fit import refine_sources
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.step import StepSizes, forward_backward


class Solver:
    """Advances a state. Every method is collective."""

    def __init__(self, state: SolverState, prior: Prior, safeguards: Sequence[Safeguard]) -> None:
        self.state, self.prior, self.safeguards = state, prior, tuple(safeguards)

    def start(self) -> None:
        """Tell the safeguards that the state stands at its beginning.

        One that widens the constraint gives the others more to find, so they are told again.
        """
        self.state.heat()
        constraint = None
        while constraint is not self.state.constraint:
            constraint = self.state.constraint
            for safeguard in self.safeguards:
                safeguard.start(self.state)

    def iterate(self) -> Iteration | None:
        """Take one iteration. Return None if the round has diverged."""
        state, record = self.state, self.state.record
        sizes, noise = state.recipe.sizes(state.level, state.problem.retreats), state.noise
        with np.errstate(over="ignore", invalid="ignore"):
            model, misfit = self._step(sizes)
            averaged = min(1 + state.level.settled // 2, state.recipe.averaged)
            moved, size, flux = state.iterates.advance(model, averaged)
            # An almost empty model would never converge relative to itself, so noise counts too.
            size += np.mean(noise**2) * state.band.shape[0] * state.band.shape[1]
            # Components count as they would on pixels, but a bright one must not hide the rest.
            more_flux, more_size = state.data.sources_size()
            flux, size = flux + more_flux, size + min(more_size, 10 * size)
            done = Iteration(misfit, noise, float(np.sqrt(moved / size)), float(flux))
        record.iteration, record.ending = record.iteration + 1, None
        state.level.advance(state.schedule)
        if any(safeguard.diverged(state, done) for safeguard in self.safeguards):
            return None
        for safeguard in self.safeguards:
            safeguard.after_iteration(state, done)
        record.history.append(self._progress(done))
        return done

    def _step(self, sizes: StepSizes) -> tuple[Cube, Misfit]:
        """Return the next model, and the misfit that the step started from."""
        state, rows = self.state, []
        band, data, iterates, level = state.band, state.data, state.iterates, state.level

        def fit(ahead: Cube, known: list[Image] | None, k: int) -> tuple[float, float, float]:
            residual = known[k] if known else data.residual(k, ahead[k])
            descend(state, k, ahead[k], residual, sizes)
            return measure(band, state.constraint, k, residual)

        def forward(ahead: Cube) -> Cube:
            iterates.previous = ahead  # Free the previous iterate.
            residuals = refine_sources(state, ahead.__getitem__)
            rows.extend(band.map(partial(fit, ahead, residuals), range(len(ahead))))
            for safeguard in self.safeguards:
                safeguard.before_denoiser(state, ahead, sizes)
            return ahead

        def backward(noisy: Cube) -> Cube:
            stage = level.annealing, level.headroom, float(np.mean(level.floor))
            where = state.constraint, state.regions
            context = PriorContext(
                level.age, state.noise, iterates.model, *stage, sizes.gamma, *where
            )
            denoised = self.prior(noisy, context)
            for k, image in enumerate(denoised):
                state.constraint.project(k, image)
            for safeguard in self.safeguards:
                safeguard.after_denoiser(state, denoised)
            return denoised

        model = forward_backward(
            iterates.model, iterates.previous, sizes.momentum, forward, backward
        )
        return model, Misfit.gather(band, rows)

    def _progress(self, done: Iteration) -> Progress:
        state, schedule = self.state, self.state.schedule
        settling = state.level.unsettled(schedule)
        expected = state.record.iteration + state.level.remaining(schedule) + settling
        return Progress(
            iteration=state.record.iteration,
            expected=min(expected, state.settings.niter or expected),
            change=done.change,
            flux=done.flux,
            residual_ratio=float(np.mean(done.misfit.rms / state.band.rms)),
            noise_factor=float(np.mean(done.noise / state.band.noise)),
            major_cycles=state.data.cycles.count,
        )

    def major_cycle(self) -> Correction:
        """Anchor the data term at the estimate."""
        state = self.state
        for safeguard in self.safeguards:
            safeguard.before_major_cycle(state)
        correction = state.data.compare(state.iterates.estimate)
        for safeguard in self.safeguards:
            safeguard.before_anchoring(state, correction)
        state.data.anchor_at(state.iterates.estimate, correction, state.record.iteration)
        for safeguard in self.safeguards:
            safeguard.after_major_cycle(state, correction)
        return correction

    def stored(self) -> State:
        """Return all that `restore` needs, from the state, the prior and each safeguard."""
        own, prior = self.state.stored(), self.prior.state()
        memories = {"safeguards": {guard.name: guard.stored() for guard in self.safeguards}}
        return State(
            prior.planes | own.planes,
            prior.shared | own.shared,
            prior.scalars | own.scalars | memories,
        )

    def restore(self, stored: State) -> None:
        self.state.restore(stored)
        self.prior.restore(stored)
        for safeguard in self.safeguards:
            safeguard.restore(stored.scalars["safeguards"].get(safeguard.name, {}))
