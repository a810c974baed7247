"""The residual that `threshold` and `nsigma` hold for, when a script sees only that of the band."""

from collections.abc import Sequence

import numpy as np

from casa_hyperairi.arrays import Cube
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.image.sums import robust_rms
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.task.results.as_written import band_mask, shown_pixels
from casa_hyperairi.task.results.band_images import BandSums
from casa_hyperairi.task.run.stokes_part import StokesPart


class BandDepth:
    """Measures the band's residual for each Stokes parameter in a solver's planes. Collective."""

    def __init__(self, parts: Sequence[StokesPart]) -> None:
        self._parts = parts
        self._sums = [BandSums(part.job, [c.sumwt for c in part.channels]) for part in parts]
        self._masks = [
            band_mask(
                part.job.comm,
                part.job.settings.guidance,
                [] if part.support is None else list(part.support),
                sums.gain,
            )
            for part, sums in zip(parts, self._sums, strict=True)
        ]

    def __call__(self, residual: Cube, /, inset: Inset | None = None) -> Misfit:
        count, inset = len(self._parts), inset or Inset.of_all(self._parts[0].band.shape)
        rows = [self._measure(k, residual[k::count], inset) for k in range(count)]
        return Misfit(*np.array(rows).T)

    def _measure(self, k: int, residual: Cube, inset: Inset) -> tuple[float, float, float]:
        part, sums, mask = self._parts[k], self._sums[k].within(inset), self._masks[k]
        mask = None if mask is None else inset.cut(mask)
        planes = np.zeros((len(part.channels), *inset.shape), np.float32)
        planes[part.live] = residual
        (mean,) = sums.moments(sums.of_sky(planes, part.job.channels), 1)
        shown = shown_pixels(part.job.layout, part.job.settings.output, sums.gain)
        if not shown.any():
            return 0.0, 0.0, 0.0
        peak = np.abs(mean).max(where=shown if mask is None else shown & mask, initial=0)
        return float(np.sqrt(np.mean(mean[shown] ** 2))), robust_rms(mean[shown]), float(peak)
