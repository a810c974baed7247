"""Noticing an iteration that runs away."""

from dataclasses import dataclass

import numpy as np

MOST_RETREATS = 3


@dataclass
class Watch:
    """Remembers the best misfit of an attempt, and the model's flux when it was reached."""

    misfit: float | None = None
    flux: float = 0.0
    exact: float | None = None
    """The least misfit that a major cycle has found."""

    def corrected(self, misfit: float) -> None:
        """Take in a major cycle's misfit.

        Those before it were of other data, so they are forgotten, unless the major cycles
        themselves are going the wrong way.
        """
        if self.exact is None or misfit < 2 * self.exact:
            self.misfit = None
        self.exact = misfit if self.exact is None else min(self.exact, misfit)

    def diverged(self, misfit: float, flux: float, factor: float, slack: float) -> bool:
        """Say whether the residual has blown up, or the flux has grown with no gain in fit.

        `misfit` is the residual rms over the thermal rms, and `factor` the prior's noise level over
        the heuristic one. `slack` is flux too small to count.
        """
        if not (np.isfinite(misfit) and np.isfinite(flux)):
            return True
        if self.misfit is None or misfit < 0.97 * self.misfit:
            self.misfit, self.flux = misfit, flux
            return False
        return misfit > 10 * max(self.misfit, factor) or flux > 2 * self.flux + slack
