"""Taking the spectrum of a mosaic's response out of its model, which leaves that of the sky."""

from collections.abc import Iterable

import numpy as np

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.spectra.fit import Spectra, SpectralFit
from casa_hyperairi.engine.terms.band import Band

WEAKEST = 0.05
"""A response below this is too near a null for its spectrum to be followed."""
_UNSEEN = 1e-3
"""The tilt of a pixel that a plane did not observe: so small that the plane has no say in it."""


class BandResponse:
    """A plane's tilt is its response over the band's mean one. Building this is collective."""

    def __init__(self, band: Band, fit: SpectralFit) -> None:
        self._band, self._fit = band, fit
        operators = [plane.operator for plane in band.planes]
        flat = np.ones(band.shape, np.float32)
        responses = [flat if o.response is None else o.response.clip(WEAKEST) for o in operators]
        mean = self._mean(responses)
        self._seen = [flat > 0 if o.observed is None else o.observed for o in operators]
        tilts = band.zeros()
        for tilt, response, seen in zip(tilts, responses, self._seen, strict=True):
            tilt[:] = np.where(seen, response / mean, _UNSEEN)
        below, above = band.borders(tilts)
        self._tilts = dict(enumerate([below, *tilts, above], band.mine.start - 1))

    @classmethod
    def of(cls, band: Band, fit: SpectralFit) -> "BandResponse | None":
        """Return None unless the planes have responses. Collective."""
        found = band.gather(plane.operator.response is not None for plane in band.planes)
        return cls(band, fit) if found.any() else None

    def tilt(self, index: int) -> Image:
        """Return that of a plane of the band, which must be mine or next to mine."""
        tilt = self._tilts[index]
        assert tilt is not None
        return tilt

    def of_sky(self, cube: Cube, spectra: Spectra) -> list[Image]:
        """Return my planes without their tilts. Collective.

        The response narrows as frequency rises. Where only some planes observed a pixel, the others
        get the value that `spectra` give them, since zeros would steepen a fit.
        """
        band, centre = self._band, self._fit.centre
        planes = [image / self.tilt(k) for k, image in enumerate(cube, band.mine.start)]
        ratios = [spectra.ratio(plane.frequency, centre) for plane in band.planes]
        held, expected = (
            self._mean(image * seen for image, seen in zip(images, self._seen, strict=True))
            for images in (planes, ratios)
        )
        intensity = np.divide(held, expected, out=np.zeros_like(held), where=expected > 0)
        return [
            np.where(seen, plane, intensity * ratio)
            for seen, plane, ratio in zip(self._seen, planes, ratios, strict=True)
        ]

    def _mean(self, planes: Iterable[Image]) -> Image:
        total = np.zeros(self._band.shape)
        for plane, weight in zip(planes, self._fit.weights[self._band.mine], strict=True):
            total += plane * float(weight)
        return self._band.comm.sum(total).astype(np.float32)
