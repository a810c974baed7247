"""Solving directly for the few pixels of a bright core.

Moving flux between pixels far inside one beam changes the residual so little that gradient steps
would need tens of thousands of iterations. For a core 10,000 times the noise that little still
dominates the residual. Unless the sky is declared non-negative these pixels may take either sign,
which lets them stand for structure that lies between them.
"""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.solver.state import SolverState

_LEAST_STIFFNESS = 1e-5
"""Single-precision PSFs do not know weaker modes."""


@dataclass(frozen=True)
class CoreModes:
    """The eigenvectors of one plane's PSF over a core whose pixels are freest in the middle."""

    freedom: Vector
    """(pixels,)"""
    values: Vector
    vectors: Vector

    @classmethod
    def of(cls, state: SolverState, k: int) -> "CoreModes":
        def make() -> CoreModes:
            side = state.data.sources.side
            x, y = np.indices((side, side)).reshape(2, -1) - side // 2
            psf = state.data.local_psf(k, side - 1)
            freedom = np.exp(-(x**2 + y**2) / (2 * (side / 4.5) ** 2))
            coupling = psf[side - 1 + x[:, None] - x, side - 1 + y[:, None] - y]
            values, vectors = np.linalg.eigh(coupling * freedom[:, None] * freedom)
            return cls(freedom, values.clip(0), vectors)

        return state.data.cached(("core", k), make)

    def project(self, square: Vector) -> Vector:
        return np.asarray(np.einsum("pm,p->m", self.vectors, square.ravel()))


def stiffness_for(rms: float, prior_sigma: float) -> float:
    """Return the weight of a core's prior against the data."""
    return max((rms / max(prior_sigma, 1e-3 * rms)) ** 2, _LEAST_STIFFNESS)


def core_steps(state: SolverState, k: int, residual: Image) -> tuple[Vector, float, float]:
    """Return each core's best change, and the prior's slope and curvature along them all."""
    sources, band = state.data.sources, state.band
    steps, pull, curve = np.zeros_like(sources.cores[k]), 0.0, 0.0
    rms = band.planes[k].rms * state.level.floor[band.mine.start + k]
    for n, square in enumerate(sources.squares()):
        modes, stiffness = CoreModes.of(state, k), stiffness_for(rms, sources.prior_sigma[k, n])
        now = sources.cores[k, n].ravel() / modes.freedom
        moved = now - sources.first[k, n].ravel() / modes.freedom
        wanted = modes.project(residual[square].ravel() * modes.freedom - stiffness * moved)
        free = state.constraint.allows(k, band.shape)[square].ravel()
        if state.settings.signed is False or not free.all():
            least = 0.0 if state.settings.signed is False else -np.inf
            step = _bounded(modes, stiffness, wanted, least - now, free)
        else:
            step = np.einsum("pm,m->p", modes.vectors, wanted / (modes.values + stiffness))
        steps[n].flat = step * modes.freedom
        pull, curve = pull - stiffness * (moved * step).sum(), curve + stiffness * (step**2).sum()
    return steps, pull, curve


def _bounded(
    modes: CoreModes, stiffness: float, wanted: Vector, least: Vector, free: np.ndarray
) -> Vector:
    """Return the best step of the `free` pixels that is nowhere below `least`."""
    from scipy.optimize import nnls

    root, step = np.sqrt(modes.values + stiffness), np.zeros(len(free))
    factor, target, least = (root[:, None] * modes.vectors.T)[:, free], wanted / root, least[free]
    if not free.any():
        return step
    if np.isfinite(least).all():
        step[free] = least + nnls(factor, target - factor @ least, maxiter=100 * len(least))[0]
    else:
        step[free] = np.linalg.lstsq(factor, target)[0]
    return step
