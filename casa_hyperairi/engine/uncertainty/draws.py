"""Observing skies like the model again, and imaging them, to see how far the images err.

This is a bootstrap after Tachella and Pereyra's equivariant one. Two draws share each sky, so
their difference shows the scatter that noise alone gives.
"""

import itertools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.calibration.settings import SelfCal
from casa_hyperairi.engine.communicator import Team
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur, without_ringing
from casa_hyperairi.engine.image.components import Components, Points, inside
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.image.sky import NO_POINTS, Sky, SkyCube
from casa_hyperairi.engine.image.sums import robust_rms
from casa_hyperairi.engine.rounds import solve_given
from casa_hyperairi.engine.solver.outcome import Solution, Validation
from casa_hyperairi.engine.solver.problem import Given, Problem
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.engine.uncertainty.finished_draws import FinishedDraws
from casa_hyperairi.engine.uncertainty.skies import SkyChange
from casa_hyperairi.errors import ParameterError

log = logging.getLogger(__name__)

_SETTLED = frozenset({"convex_start", "cores", "confinement", "outside"})
"""The run has made these choices, and a draw keeps them."""
_START = 1.0
"""Beams. A draw starts from the model smoothed by so much. A sharper start would hand every draw
the same detail, and hide a third of their scatter."""


def draw_errors(
    seeded: Callable[[int], Given],
    band: Band,
    solution: Solution,
    count: int,
    seed: int,
    folder: Path | None = None,
) -> NDArray[np.float32]:
    """Return (my planes, draws, nx, ny): each draw's model less its sky, in Jy/pixel.

    `seeded(n)` is what the run was given, with the seed n for the denoiser's flips and turns.
    `band` and `solution` are what it returned. Draws wait in `folder` until all are made, and are
    taken up from there after an interruption. Collective.
    """
    if count < 2:
        raise ParameterError(f"nrealizations={count} gives no scatter. Use at least 2.")
    observer = Reobserver(band, solution)
    beam, pairs = float(np.median(band.beam_pixels)), (count + 1) // 2
    model, start = band.zeros(), band.zeros()
    for k, image in enumerate(solution.model):
        model[k] = np.where(
            solution.constraint.may_be_negative(k), image, without_ringing(image).clip(0)
        )
        start[k] = blur(model[k], _START * beam / FWHM_PER_SIGMA)
    points = _within(solution.components, band.shape)
    errors = np.zeros((len(model), count, *band.shape), np.float32)
    finished = FinishedDraws(folder, band, solution.model, (count, seed))
    team = Team.of(band.comm)
    mine = team.mine(range(count))
    with team.apart():
        for pair, draws in itertools.groupby(mine, lambda draw: draw // 2):
            rng = np.random.default_rng([seed, pair])
            vary = SkyChange(band.shape, beam, ((pair + 0.5) / pairs) ** 0.5, rng)
            pixels = np.reshape(band.map(vary, model), model.shape).astype(np.float32)
            for k, image in enumerate(pixels):
                solution.constraint.project(k, image)
            sky = points.deposited(pixels)
            for draw in draws:
                if (error := finished.get(draw)) is None:
                    given = replace(seeded(seed + 1 + draw), start=SkyCube(start, points))
                    found = observer.image(given, sky, (seed, draw))
                    error = replace(found.components, signed=True).deposited(found.model) - sky
                    finished.put(draw, error)
                    log.info("Draw %d of %d is done.", draw + 1, count)
                errors[:, draw] = error
    errors = team.everyone.sum(errors)
    finished.clear()
    return errors


def scatter(errors: Cube) -> Image:
    """Return the standard deviation that noise gives a pixel, from one plane's draws."""
    differences = errors[1::2] - errors[:-1:2]
    return np.asarray(np.sqrt(np.mean(np.square(differences, dtype=float), axis=0) / 2), np.float32)


def _within(components: Components, shape: tuple[int, int]) -> Components:
    """Those outside the image have been taken from the data, and play no part in a draw."""
    kept = inside(components.positions, shape)
    return Components(components.positions[kept], components.flux[:, kept], True)


class Reobserver:
    """Observes skies as a run's data did, and images them as it did. Methods are collective."""

    def __init__(self, band: Band, solution: Solution) -> None:
        self._solution = solution
        self._band = band.viewed(lambda term, _, n: term.evened(n)) if solution.evened else band
        pairs = zip(band.planes, solution.residual, strict=True)
        rms = band.gather(robust_rms(plane.operator.whitened(image)) for plane, image in pairs)
        found = solution.validation or Validation([1.0] * band.size, "thermal")
        self.excess: Vector = np.maximum(rms / band.rms, 1)
        """The noise of the real residual over the thermal one, which a draw's noise follows."""
        if found.basis != "hidden":
            found = replace(found, level=np.maximum(found.level, self.excess).tolist())
        self._validation = found

    def noise(self, plane: Plane, k: int, seed: Sequence[int]) -> Image:
        """Return the dirty image of new noise in my plane `k`, with the errors of any gains."""
        assert plane.term is not None
        # It depends on the plane's index alone, and so not on which rank holds the plane.
        rng, gains = np.random.default_rng([*seed, plane.index]), self._solution.correction
        noise = plane.term.noise_image(rng) * np.float32(self.excess[self._band.mine][k])
        if isinstance(gains, Gains):
            errors = gains.drawn_errors(np.random.default_rng(seed))
            noise += plane.term.image(lambda _, b: b.of_rows(errors) * b.data * b.weight, 1)
        return noise + plane.dish.noise_image(rng) if plane.dish else noise

    def image(self, given: Given, sky: Cube, seed: Sequence[int]) -> Solution:
        """Return the solution for a new observation of a sky in Jy/pixel."""
        band, solution = self._band, self._solution

        def observe(k: int) -> Plane:
            plane = band.planes[k]
            return _convolved(plane, plane.operator.apply(sky[k]) + self.noise(plane, k, seed))

        planes = band.map(observe, range(len(sky)))
        given = replace(
            given,
            band=Band(planes, band.shape, band.comm, band.nthreads),
            settings=replace(
                given.settings, without=given.settings.without | _SETTLED, selfcal=SelfCal()
            ),
            validation=self._validation,
            dish=None,
            warm=given.start is not None,
        )
        problem = Problem.first(given, Inset.of_all(band.shape))
        problem = replace(problem, constraint=solution.constraint, convex=solution.convex)
        return solve_given(given, first=problem)[1]


def _convolved(plane: Plane, dirty: Image) -> Plane:
    """Return the plane of a dirty image that convolution has made, which needs no gridding."""

    def residual(model: Image, nthreads: int = 1, points: Points | None = None) -> Image:
        return dirty - plane.operator.apply(Sky(model, points or NO_POINTS).whole(), nthreads)

    operator = replace(plane.operator, exact_residual=residual, wide=False)
    return replace(plane, dirty=dirty, operator=operator, term=None)
