"""Giving back the flux that a denoiser has shrunk out of faint emission."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, quick_blur
from casa_hyperairi.engine.image.sums import chance, dot
from casa_hyperairi.engine.solver.safeguards.safeguard import Safeguard
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.thin_cube import ThinCube
from casa_hyperairi.engine.terms.atlas import Box

_TINY = 1e-30
_SOLVED = 0.01
"""The relative residual at which conjugate gradients stop."""
_QUIET, _BRIGHT_STEPS = 2.0, 3
"""Bright emission takes what the residual holds beyond so many sigma, in so many steps."""


@dataclass(frozen=True)
class FaintFlux(Safeguard):
    """A denoiser shrinks what it cannot tell from noise. That loses a third of the flux of emission
    near the noise, although the data measure its sum well.

    So the finished model x gains a g, where g is a smooth random field of unit variance, set to
    its posterior mean given the residual. The amplitude a follows x, and so is zero on empty sky.
    A very bright feature loses under 1%, but that can stand out of the residual, and is given back.
    """

    name = "faint_flux"
    joint: bool
    """There is one field for the band, and not one for each plane."""
    width: float = 5.0
    """Of the field's smoothing, in beams."""
    broader: float = 3.0
    """Times that, for a second part of the field, since a source loses flux as a whole too. Few
    baselines measure that part, so it is left out if the data's errors are not thermal."""
    prior_share: float = 0.3
    """How far each pixel is expected to be off, as a share of itself."""
    steps: int = 8
    """Of conjugate gradients."""
    faint: float = 4.0
    """The brightness, in sigma a beam of the band's mean, below which spectra are pooled."""
    pooled: float = 18.0
    """The beams over which they are."""
    shaved: float = 0.03
    """A residual peak of more than this share of the emission under it has another cause."""

    def finish(self, state: SolverState, residual: Cube) -> None:
        band, data, model = state.band, state.data, state.iterates.estimate
        if state.level.settled < state.schedule.least_settling:
            return
        planes, before = range(len(model)), ThinCube(model)

        def take_off(left: Cube, k: int) -> None:
            left[k] -= data.convolve(k, model[k] - before[k])

        if self.joint:
            beam = float(np.median(band.beam_pixels))
            fitted = residual
            if band.size > 1 and state.constraint.signed is not True:
                self._pool_spectra(state, beam)
                fitted = residual.copy()
                band.map(partial(take_off, fitted), planes)
            self._fit(state, fitted, planes, beam)
        else:
            band.map(lambda k: self._fit_plane(state, residual, k), planes)
        band.map(lambda k: self._restore_bright(state, k, residual[k], before), planes)
        if data.is_exact_for(model):
            band.map(partial(take_off, residual), planes)
        else:
            residual[:] = data.exact_residual(model)
        state.note(self.name)

    def _restore_bright(self, state: SolverState, k: int, left: Image, before: ThinCube) -> None:
        """Scale the emission under peaks of the residual, which is that of the model `before`."""
        band, data, model = state.band, state.data, state.iterates.estimate[k]
        noise = float(_level(state)[band.mine][k])
        if abs(left).max() < chance(left.size) * noise:
            return
        sigma = band.planes[k].beam_pixels / FWHM_PER_SIGMA
        lit = quick_blur(abs(model), sigma) * (2 * math.pi * sigma**2)
        bright = lit * self.shaved > np.maximum(abs(left), noise)
        weight = np.divide(abs(model), lit, out=np.zeros_like(model), where=bright)
        left = left - data.convolve(k, model - before[k])
        for _ in range(_BRIGHT_STEPS):
            change = weight * (left - left.clip(-_QUIET * noise, _QUIET * noise))
            if not (curve := dot(change, response := data.convolve(k, change))) > 0:
                break
            step = dot(change, left) / curve
            model += step * change
            left -= step * response
        state.constraint.project(k, model)

    def _pool_spectra(self, state: SolverState, beam: float) -> None:
        """Give broad, faint emission one shape in all planes, and the spectrum of a wide area.

        The planes that see it worst lose most of it to the denoiser, which steepens its spectrum.
        """
        band, model, sigma = state.band, state.iterates.estimate, beam / FWHM_PER_SIGMA
        weights = _level(state) ** -2.0
        shares = (weights / weights.sum())[band.mine].tolist()
        mean = band.total(lambda k: model[k].clip(0) * shares[k])
        depth = quick_blur(mean, sigma) * float(2 * math.pi * sigma**2 * weights.sum() ** 0.5)
        filling = quick_blur(np.sqrt(mean), 2 * sigma) ** 2 / quick_blur(mean, 2 * sigma).clip(
            _TINY
        )
        share = (5 * filling - 0.5).clip(0, 1) / (1 + np.square(np.square(depth / self.faint)))
        mean *= share

        def pool(k: int) -> None:
            own, response = share * model[k].clip(0), band.planes[k].operator.response
            shape = mean if response is None else mean * response / mean_response
            flux, expected = (quick_blur(image, self.pooled * sigma) for image in (own, shape))
            model[k] += shape * (flux / expected.clip(_TINY)).clip(0, 100) - own
            state.constraint.project(k, model[k])

        responses = [r for plane in band.planes if (r := plane.operator.response) is not None]
        if band.gather([len(responses)]).any():
            mean_response = band.total(lambda k: responses[k] * shares[k]).clip(_TINY)
        band.map(pool, range(len(model)))

    def _fit_plane(self, state: SolverState, residual: Cube, k: int) -> None:
        beam = state.band.planes[k].beam_pixels
        self._fit(state, residual, range(k, k + 1), beam)

    def _fit(self, state: SolverState, residual: Cube, planes: range, beam: float) -> None:
        band, model, sigma = state.band, state.iterates.estimate, self.width * beam / FWHM_PER_SIGMA
        level, excess = _level(state)[band.mine].tolist(), state.excess
        variance = (np.maximum(level, band.rms[band.mine] * excess) ** 2).tolist()
        box = _around_emission(state, planes, self.joint, math.ceil(6 * sigma))
        scales = [sigma] if excess or state.level.raised else [sigma, self.broader * sigma]
        each = band.map if self.joint else map  # A lone plane is on one of its threads already.
        made = each(lambda k: self._amplitude(state, k, box, sigma, level[k]), planes)
        amplitude = dict(zip(planes, made, strict=True))

        def convolve(k: int, image: Image) -> Image:
            operator = band.planes[k].operator
            if operator.convolution and image.shape != band.shape:
                part = operator.convolution.within((image.shape[0], image.shape[1]))
                operator = replace(operator, apply=part)
            with state.data.stopwatch("fft"):
                return (operator.rough or operator.apply)(image, band.threads_per_plane)

        def smooth(image: Image) -> Image:
            return np.asarray(
                sum(quick_blur(image, s) * (2 * math.sqrt(math.pi) * s) for s in scales)
            )

        def seen(images: Callable[[int], Image]) -> Image:
            def term(k: int) -> Image:
                return np.asarray(amplitude[k] * images(k) / variance[k])

            return smooth(band.total(term, box) if self.joint else term(planes[0]))

        def curvature(white: Image) -> Image:
            field = smooth(white)
            return white + seen(lambda k: convolve(k, amplitude[k] * field))

        wanted = seen(lambda k: residual[k][box])
        field = smooth(_conjugate_gradients(curvature, wanted, self.steps))
        for k in planes:
            model[k][box] += amplitude[k] * field.clip(-1.5, 3)
            state.constraint.project(k, model[k])

    def _amplitude(self, state: SolverState, k: int, box: Box, sigma: float, rms: float) -> Image:
        """Averaging square roots weights broad emission above a lone source."""
        image = state.iterates.estimate[k][box]
        beam = state.band.planes[k].beam_pixels / FWHM_PER_SIGMA

        def capped(sky: Image, most: float) -> Image:
            depth = abs(quick_blur(sky, beam)) * (2 * math.pi * beam**2 / (most * rms))
            return np.asarray(sky / np.maximum(depth, 1))

        # A bright source is no more reason for a halo around it than a faint one.
        root = quick_blur(np.copysign(np.sqrt(abs(capped(image, self.faint))), image), sigma)
        # No more than the noise of a beam can have been shrunk away.
        amplitude = capped(self.prior_share * image + 2 * root * abs(root), 1)
        return np.asarray(amplitude * state.constraint.allows(k, state.band.shape)[box])


def _level(state: SolverState) -> Vector:
    """Return the prior's noise level in Jy/beam, for every plane."""
    return state.band.rms * state.noise / state.band.noise


def _around_emission(state: SolverState, planes: range, joint: bool, margin: int) -> Box:
    """Return the part of a large image that the field can change. Collective if `joint`."""
    band, regions, everything = state.band, state.regions, np.s_[:, :]
    large = [band.planes[k].operator.rough is not None for k in planes]
    if regions is None or not all(band.gather(large) if joint else large):
        return everything
    x, y = (regions.band if joint else regions.planes[planes[0]]).bounds
    box = np.s_[
        max(0, x.start - margin) : x.stop + margin, max(0, y.start - margin) : y.stop + margin
    ]
    # The convolution of a part must be prepared, and takes memory.
    return (
        box if 4 * np.broadcast_to(0, band.shape)[box].size < math.prod(band.shape) else everything
    )


def _conjugate_gradients(apply: Callable[[Image], Image], wanted: Image, steps: int) -> Image:
    solution, direction, size = np.zeros_like(wanted), wanted, dot(wanted, wanted)
    enough = _SOLVED**2 * size
    for _ in range(steps):
        if not size > enough:
            break
        response = apply(direction)
        if not (curve := dot(direction, response)) > 0:
            break
        solution, wanted = solution + size / curve * direction, wanted - size / curve * response
        size, before = dot(wanted, wanted), size
        direction = wanted + size / before * direction
    return solution
