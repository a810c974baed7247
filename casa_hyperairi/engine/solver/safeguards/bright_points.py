"""An exact fit of the few pixels around very bright compact sources.

Moving flux between pixels far inside one beam changes the residual so little that gradient steps
would need tens of thousands of iterations. For a source 10,000 times the noise that little still
dominates the residual. A few dozen pixels can be solved for directly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Safeguard
from casa_hyperairi.engine.solver.state import SolverState

REACH = 4
"""Pixels on each side of a peak that are fitted with it."""
MOST_PEAKS = 8
DOUBT = 0.03
"""How wrong each of those pixels is taken to be, as a share of the peak."""
NEEDED_FROM = 3000.0
"""The brightest pixel over the residual's rms, averaged over planes, from which the fit is made."""
FAINTEST = 300.0
"""The same ratio for the faintest peak that is then included."""


@dataclass(frozen=True)
class BrightPoints(Safeguard):
    """Refits after annealing, if the residual is not noise."""

    name = "bright_points"
    refits: tuple[int, ...] = (1, 9)

    def after_iteration(self, state: SolverState, done: Iteration) -> bool:
        band, cube = state.band, state.iterates.model
        if not (state.level.raised and state.level.settled in self.refits):
            return False

        def solve(k: int) -> None:
            model, rms = cube[k], float(done.misfit.rms[band.mine][k])
            free, convolve = state.constraint.allows(k, band.shape), partial(state.data.convolve, k)
            change = refit(model, state.data.residual(k, model), rms, convolve, free)
            changed = model + change
            state.constraint.project(k, changed)
            state.iterates.overwrite(k, changed, change != 0)

        if np.mean(band.gather(plane.max() for plane in cube) / done.misfit.rms) > NEEDED_FROM:
            band.map(solve, range(len(cube)))
        return False


def refit(
    model: Image, residual: Image, rms: float, convolve: Callable[[Image], Image], free: Mask | None
) -> Image:
    """Return the change of the model, which keeps it non-negative and inside `free`."""
    change, unvisited = np.zeros_like(model), model.copy()
    if unvisited.max() < FAINTEST * rms or min(model.shape) <= 4 * REACH:
        return change
    centre = np.array(model.shape) // 2
    point = np.zeros_like(model)
    point[tuple(centre)] = 1
    psf = convolve(point)
    for _ in range(MOST_PEAKS):
        peak = np.unravel_index(unvisited.argmax(), model.shape)
        if unvisited[peak] < FAINTEST * rms:
            break
        near = np.zeros(model.shape, bool)
        near[tuple(slice(max(0, k - REACH), k + REACH + 1) for k in peak)] = True
        x, y = np.nonzero(near if free is None else near & free)
        coupling = psf[centre[0] + x[:, None] - x, centre[1] + y[:, None] - y]
        stiffness = max((rms / (DOUBT * float(model[peak]))) ** 2, 1e-5)
        step = np.zeros_like(model)
        step[x, y] = _solve(coupling, residual[x, y], model[x, y] + change[x, y], stiffness)
        change, residual, unvisited[near] = change + step, residual - convolve(step), 0
    return change


def _solve(coupling: Image, residual: Image, now: Image, stiffness: float) -> Image:
    """Minimise d (coupling + stiffness) d / 2 - residual d, subject to now + d >= 0."""
    from scipy.optimize import nnls

    values, vectors = np.linalg.eigh(coupling.astype(np.float64))
    root = np.sqrt(values.clip(0) + stiffness)
    factor = root[:, None] * vectors.T
    wanted = factor @ now + vectors.T @ residual / root
    return np.asarray(nnls(factor, wanted, maxiter=100 * len(now))[0] - now, np.float32)
