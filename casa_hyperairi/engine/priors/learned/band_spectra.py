"""The spectra that tie HyperAIRI's planes together, refitted as the model improves."""

from collections.abc import Iterable

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask, Vector
from casa_hyperairi.engine.image.blur import FULL_REACH, blur
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.priors.learned.inputs import CONTINUUM_LIMIT
from casa_hyperairi.engine.priors.prior import PriorContext, State
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.spectra.fit import Spectra, SpectralFit, noise_of_mean
from casa_hyperairi.engine.terms.atlas import Atlas
from casa_hyperairi.engine.terms.band import Band

REFIT_EVERY = 2
"""Iterations between fits. Each costs three sums over the ranks."""
GIVEN_INDEX_ITERATIONS = 12
"""Iterations for which an initial index from the user is kept, while the model is still too blurred
to fit."""
LAST_REFIT = 1500
"""The iteration after which steady spectra are frozen, since convergence needs a fixed prior."""

WEAKEST_RESPONSE = 0.05
"""A response below this is too near a null for its spectrum to be followed."""
_UNOBSERVED_TILT = 1e-3
"""The tilt of a pixel that a plane did not observe. It gives that plane almost no weight there."""


class BandSpectra:
    """Keeps maps of alpha and beta for a band of two or more planes.

    `steady` spectra are frozen after `LAST_REFIT`, and the planes are not pulled towards them. They
    are smoothed to the beam. Otherwise they would freeze in the false index that arises while the
    low-frequency planes are still less sharp than the others.
    """

    def __init__(self, band: Band, settings: PriorSettings, steady: bool = False) -> None:
        self._band, self._settings, self._steady = band, settings, steady
        self._fit = SpectralFit(band)
        self._response = BandResponse.of(band, self._fit)
        self._ratios: dict[int, tuple[Atlas, Image]] = {}
        self._everywhere = Atlas.of_all(band.shape)
        zero = np.zeros(band.shape, np.float32)
        given = 0.0 if isinstance(settings.alpha, str) else settings.alpha
        alpha = zero + np.float32(np.nan) if given is None else zero + given
        self._fixed = np.isfinite(alpha) & settings.fix_alpha
        self._first = Spectra(np.nan_to_num(alpha).astype(np.float32), zero, self._fit.centre)
        self._first_fit = REFIT_EVERY if given is None else GIVEN_INDEX_ITERATIONS
        self._spectra = self._first

    def gain(self, lower: int, atlas: Atlas) -> Image:
        """Return the brightness of plane `lower + 1` of the band over that of plane `lower`."""
        known = self._ratios.get(lower)
        if known is None or known[0] is not atlas:
            frequencies = self._band.frequencies
            ratio = self._packed(atlas).ratio(frequencies[lower + 1], frequencies[lower])
            if self._response:
                tilt = self._response.tilt(lower + 1) / self._response.tilt(lower)
                ratio *= atlas.pack(tilt, gaps=1)
            known = self._ratios[lower] = atlas, ratio
        return known[1]

    def update(self, noisy: Cube, context: PriorContext) -> None:
        """Refit if it is time to, and draw `noisy` towards the fitted spectra. Collective."""
        if context.iteration == 0:
            from_data = isinstance(self._settings.alpha, str)
            alpha = self._from_dirty(context.constraint) if from_data else self._first.alpha
            self._adopt(alpha, self._first.beta)
        if context.iteration < self._first_fit or context.iteration % REFIT_EVERY:
            return
        atlas = context.regions.band if context.regions else self._everywhere
        if atlas.empty or (self._steady and context.iteration > LAST_REFIT):
            return
        moments = self._moments(noisy, self._spectra, atlas)
        if self._steady:
            moments = blur(moments, self._fit.beam_sigma, mirror=True, reach=FULL_REACH)
        signed = self._signed(context.constraint)
        signed = signed if isinstance(signed, bool) else atlas.pack(signed)
        fitted = self._fit.spectra(moments, noise_of_mean(context.noise), signed)
        fixed, before = atlas.pack(self._fixed), self._spectra
        alpha = np.where(fixed, atlas.pack(before.alpha), fitted.alpha)
        beta = np.where(fixed, np.float32(0), fitted.beta)
        self._adopt(atlas.unpack(alpha, before.alpha.copy()), atlas.unpack(beta))
        if self._settings.continuum and not self._steady:
            self._tie(noisy, moments, context.noise, atlas)

    def _tie(self, noisy: Cube, moments: Cube, noise: Vector, atlas: Atlas) -> None:
        """Pull every plane towards the band's fitted spectrum. The window links only neighbours."""
        band, spectra = self._band, self._packed(atlas)
        intensity = self._fit.intensity(moments, spectra)

        def draw(k: int) -> None:
            limit, page = CONTINUUM_LIMIT * float(noise[band.mine][k]), atlas.pack(noisy[k])
            smooth = intensity * spectra.ratio(band.planes[k].frequency, self._fit.centre)
            if self._response:
                smooth *= atlas.pack(self._response.tilt(band.mine.start + k))
            atlas.unpack(page + (smooth - page).clip(-limit, limit), noisy[k])

        band.map(draw, range(len(noisy)))

    def _moments(self, cube: Cube, spectra: Spectra, atlas: Atlas) -> Cube:
        """Return the spectral moments of the sky, with a mosaic's response divided out."""
        planes = self._response.of_sky(cube, spectra) if self._response else cube
        return self._fit.moments(map(atlas.pack, planes), atlas.page)

    def _packed(self, atlas: Atlas) -> Spectra:
        alpha, beta = (atlas.pack(image) for image in (self._spectra.alpha, self._spectra.beta))
        return Spectra(alpha, beta, self._fit.centre)

    def _adopt(self, alpha: Image, beta: Image) -> None:
        self._spectra, self._ratios = Spectra(alpha, beta, self._fit.centre), {}

    def _signed(self, constraint: Constraint) -> Mask | bool:
        """Return the pixels that may be negative in any plane of the band."""
        if isinstance(constraint.signed, bool):
            return constraint.signed
        return self._band.comm.sum(np.asarray(constraint.signed.any(axis=0)))

    def _from_dirty(self, constraint: Constraint) -> Image:
        """Fit the dirty cube. Its beams differ, so extended emission comes out too steep."""
        dirty = self._band.zeros()
        for k, plane in enumerate(self._band.planes):
            dirty[k] = plane.dirty.clip(constraint.floor(k))
        zero = np.zeros(self._band.shape, np.float32)
        moments = self._moments(dirty, Spectra(zero, zero, self._fit.centre), self._everywhere)
        return self._fit.spectra(moments, noise_of_mean(self._band.rms)).alpha

    def state(self) -> State:
        return State(shared={"alpha": self._spectra.alpha, "beta": self._spectra.beta})

    def restore(self, state: State) -> None:
        self._adopt(state.shared["alpha"], state.shared["beta"])


class BandResponse:
    """A plane's tilt is its response over the band's mean one. Building this is collective."""

    def __init__(self, band: Band, fit: SpectralFit) -> None:
        self._band, self._fit = band, fit
        operators = [plane.operator for plane in band.planes]
        flat = np.ones(band.shape, np.float32)
        responses = [
            flat if o.response is None else o.response.clip(WEAKEST_RESPONSE) for o in operators
        ]
        mean = self._mean(responses)
        self._seen = [flat > 0 if o.observed is None else o.observed for o in operators]
        tilts = band.zeros()
        for tilt, response, seen in zip(tilts, responses, self._seen, strict=True):
            tilt[:] = np.where(seen, response / mean, _UNOBSERVED_TILT)
        below, above = band.borders(tilts)
        self._tilts = dict(enumerate([below, *tilts, above], band.mine.start - 1))

    @classmethod
    def of(cls, band: Band, fit: SpectralFit) -> "BandResponse | None":
        """Return None unless the planes have responses. Collective."""
        found = band.gather(plane.operator.response is not None for plane in band.planes)
        return cls(band, fit) if found.any() else None

    def tilt(self, index: int) -> Image:
        """Return the tilt of a plane of the band that is this rank's, or next to one that is."""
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
        measured, expected = (
            self._mean(image * seen for image, seen in zip(images, self._seen, strict=True))
            for images in (planes, ratios)
        )
        intensity = np.divide(measured, expected, out=np.zeros_like(measured), where=expected > 0)
        return [
            np.where(seen, plane, intensity * ratio)
            for seen, plane, ratio in zip(self._seen, planes, ratios, strict=True)
        ]

    def _mean(self, planes: Iterable[Image]) -> Image:
        total = np.zeros(self._band.shape)
        for plane, weight in zip(planes, self._fit.weights[self._band.mine], strict=True):
            total += plane * float(weight)
        return self._band.comm.sum(total).astype(np.float32)
