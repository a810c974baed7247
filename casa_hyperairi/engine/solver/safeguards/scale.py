"""The factor by which a finished model fits its data best."""

from dataclasses import dataclass

from casa_hyperairi.arrays import Cube
from casa_hyperairi.engine.measurement.sums import dot
from casa_hyperairi.engine.solver.safeguards.safeguard import Safeguard
from casa_hyperairi.engine.solver.state import SolverState


@dataclass(frozen=True)
class Scale(Safeguard):
    """A denoiser shrinks what it cannot tell from noise. That loses nothing of a bright sky, but a
    quarter of the flux of one whose sources are all faint, although the data measure their sum."""

    name = "scale"
    joint: bool
    """There is one factor for the band, and not one for each plane."""
    doubt: float = 0.2
    """How far from 1 the factor is expected to be. It keeps an almost empty model as it is."""

    def finish(self, state: SolverState, residual: Cube) -> None:
        band, level = state.band, state.level
        # Least squares holds for thermal noise. With calibration errors it would fit those.
        if level.settled < state.schedule.least_settling or level.raised:
            return
        model = state.iterates.estimate
        seen = band.map(lambda k: state.data.convolve(k, model[k]), range(len(model)))
        left = band.gather(map(dot, model, residual)) / band.rms**2
        fitted = band.gather(map(dot, model, seen)) / band.rms**2
        if self.joint:
            left[:], fitted[:] = left.sum(), fitted.sum()
        gains = (left / (fitted.clip(0) + self.doubt**-2)).clip(-2 * self.doubt, 2 * self.doubt)
        for k, gain in enumerate(gains[band.mine].tolist()):
            model[k] *= 1 + gain
            residual[k] -= gain * seen[k]
        state.note(self.name)
