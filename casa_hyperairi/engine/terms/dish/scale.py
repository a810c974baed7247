"""The factor between the flux scales of a dish and an array, from spacings that both measure.

The array observes the sky that the dish shows by itself. That image and the real dirty image are
both smoothed to the dish's beam, and one is fitted to the other. No deconvolution is involved.
"""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.terms.dish.cells import PER_BEAM
from casa_hyperairi.engine.terms.dish.term import DishTerm
from casa_hyperairi.engine.terms.interferometer import Interferometer

_OVERLAP = 0.1
"""What the dish's beam must pass of the array's shortest spacing."""
_DETECTED = 5.0
"""Standard errors. The factor of a plane with less signal is biased low by the dish's noise."""
_LEAST_ERROR = 0.01
"""The beams are known no better."""
_USABLE = 0.05
"""The largest relative error of a factor that is worth applying. Scales differ by about 10%."""
SAME_FREQUENCY = 0.02
"""The detuning within which a map serves a plane without a spectral index."""
_SAMPLE_SIZE = 1000
"""Visibilities. Every sample holds the shortest, which are all that is needed."""


@dataclass(frozen=True)
class FluxScale:
    """The same on every rank."""

    applied: float
    fitted: float | None = None
    """None if the spacings do not overlap enough to tell."""
    error: float | None = None
    alpha: float | None = None
    """The spectral index by which a map is taken to the planes of a continuum."""

    @property
    def usable(self) -> bool:
        return bool(self.fitted and self.error and self.error < _USABLE * self.fitted)


def plane_factor(dish: DishTerm, term: Interferometer, nthreads: int) -> tuple[float, float]:
    """Return the factor that takes a map to the array's scale, and its error, or zeros."""
    cells, model = dish.cells, dish.as_model()
    uvw = term.sample(np.zeros_like(model), _SAMPLE_SIZE).uvw
    shortest = np.hypot(*(uvw[:, :2] * term.grid.cell * cells.step).T).min()
    if not (abs(dish.beam)[np.hypot(*cells.waves) >= shortest] > _OVERLAP).any():
        return 0.0, 0.0
    real, expected = (
        cells.filtered(cells.summed(image * dish.gain), dish.beam)
        for image in (term.dirty, term.dirty - term.residual(model, nthreads))
    )
    if not (power := np.sum(expected**2)):
        return 0.0, 0.0
    factor = np.sum(real * expected) / power
    # Areas a beam apart have independent errors.
    pulls, weights = (_by_beam(x * expected) / power for x in (real - factor * expected, expected))
    return float(factor), float(np.linalg.norm(pulls / (1 - weights).clip(1e-3)))


def _by_beam(values: Vector) -> Vector:
    for axis in (0, 1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], PER_BEAM), axis)
    return values.ravel()


def flux_scale(
    factors: Vector, errors: Vector, detunings: Vector, asked: float | None
) -> FluxScale:
    """Join the planes' factors. Unless one is `asked` for, a usable one is applied."""
    used = factors > _DETECTED * errors
    if not used.any():
        return FluxScale(asked or 1.0)
    logs, detunings = np.log(factors[used]), detunings[used]
    weights = np.maximum(errors[used] / factors[used], _LEAST_ERROR) ** -2
    alpha = None
    if np.ptp(detunings) > SAME_FREQUENCY:
        alpha = float(np.polyfit(detunings, logs, 1, w=np.sqrt(weights))[0])
        logs = logs - alpha * detunings
    mean = np.average(logs, weights=weights)
    scatter = np.sqrt(np.average((logs - mean) ** 2, weights=weights) / max(1, len(logs) - 1))
    # Planes of a continuum show one sky, and so share their errors.
    formal = (weights.max() if detunings.any() else weights.sum()) ** -0.5
    fitted = float(np.exp(mean))
    found = FluxScale(1.0, fitted, fitted * float(max(formal, scatter, _LEAST_ERROR)))
    return FluxScale(asked or (fitted if found.usable else 1.0), fitted, found.error, alpha)
