"""The sky of other fields that overlap an image. It is restored there, but is not in its .model."""

import numpy as np

from casa_hyperairi.casa.models.stored_sky import open_sky
from casa_hyperairi.engine.image.sky import Sky, weighted_sum
from casa_hyperairi.engine.spectra.taylor import inverse_hessian
from casa_hyperairi.task.results.band_images import band_gain, beam_ratio
from casa_hyperairi.task.run.job import Job


class Overlap:
    """Adds that sky to a plane or a term of the image's own."""

    def __init__(self, job: Job, sumwt: list[float]) -> None:
        self._job, self._sumwt = job, np.nan_to_num(sumwt, nan=1.0)
        self._skies = [open_sky([path], "outlierfile", job.layout) for path in job.beside]

    def at(self, frequency: float, own: Sky) -> Sky:
        skies = [own, *(sky.at(frequency) for sky in self._skies)]
        return weighted_sum(skies, [1] * len(skies)) if self._skies else own

    def term(self, order: int, nterms: int, own: Sky) -> Sky:
        """Add a Taylor term, fitted to the image's planes as its own are."""
        if not self._skies:
            return own
        job, axis, shares = self._job, self._job.layout.axis, self._sumwt / self._sumwt.sum()
        powers = np.vander(axis.frequencies / axis.reffreq - 1, 2 * nterms - 1, increasing=True)
        weights = inverse_hessian(shares @ powers)[order] @ powers[:, :nterms].T * shares
        gain = band_gain(job, self._sumwt) if job.settings.convention.sky_spectra else None
        for stored in self._skies:
            total = None
            for frequency, weight in zip(axis.frequencies, weights, strict=True):
                sky = stored.at(frequency)
                sky = (
                    sky
                    if gain is None
                    else sky.times(np.reciprocal(beam_ratio(job.primary_beam, frequency, gain)))
                )
                total = weighted_sum([sky, total or sky], [weight, total is not None])
            own = weighted_sum([own, total], [1, 1]) if total else own
        return own
