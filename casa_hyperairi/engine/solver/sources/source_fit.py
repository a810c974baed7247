"""A Gauss-Newton step for the points and cores inside the image."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy import fft

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.image.components import inside, taps
from casa_hyperairi.engine.image.sums import dot
from casa_hyperairi.engine.solver.sources.core_fit import core_steps
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.thin_cube import ThinCube

_NUDGE = 1e-4
"""Pixels: the step of a numerical derivative."""
_LONGEST_MOVE = 0.5
"""Pixels, in one step."""
_NEAR = 27
"""Pixels."""
_FAINT_STEP = 3.0
"""Times the noise level. Sidelobes beyond `_NEAR` of such a step can wait for the next residual."""


@dataclass(frozen=True)
class _Stencils:
    """How points lie on pixels, and how that changes as they move."""

    pixels: tuple[np.ndarray, np.ndarray]
    shapes: Vector
    """(points, 3, taps, taps): a unit point, and its derivatives by x and y."""

    @classmethod
    def at(cls, positions: Vector, shape: tuple[int, int]) -> "_Stencils":
        parts = []
        for places, side in zip(positions.T, shape, strict=True):
            pixels, weights = taps(places, side)
            nudge = np.where(places % 1 < 0.5, _NUDGE, -_NUDGE)
            parts.append(
                (pixels, weights, (taps(places + nudge, side)[1] - weights) / nudge[:, None])
            )
        (x, across, by_x), (y, up, by_y) = parts
        pairs = (across, up), (by_x, up), (across, by_y)
        shapes = np.stack([a[:, :, None] * b[:, None] for a, b in pairs], axis=1)
        return cls((x[:, :, None], y[:, None]), shapes)

    def read(self, image: Image) -> Vector:
        """Return the image's value and slopes, (points, 3)."""
        return np.asarray(np.einsum("nixy,nxy->ni", self.shapes, image[self.pixels]))

    def add(self, image: Image, amounts: Vector) -> None:
        np.add.at(image, self.pixels, np.einsum("nixy,ni->nxy", self.shapes, amounts).astype("f"))


def refine_sources(state: SolverState, model: Callable[[int], Image]) -> list[Image] | None:
    """Fit the sources better to what `model(k)` leaves of the data. Collective.

    Each source takes the step that would be best if it were alone. One line search for the band
    then allows for their sidelobes on each other. Points inside a core are held fixed.

    Return the residuals that are then left, if they are known without another convolution.
    """
    band, data, sources = state.band, state.data, state.data.sources
    free = inside(sources.positions, band.shape) & ~sources.in_a_core(sources.positions)
    if not (free.any() or len(sources.corners)):
        return None
    planes, flux = range(len(band.planes)), sources.flux[:, free]
    stencils = _Stencils.at(sources.positions[free], band.shape)
    residuals = band.map(lambda k: data.residual(k, model(k)), planes)
    found = np.reshape([stencils.read(image) for image in residuals], (*flux.shape, 3))
    moves = _moves(state, flux, found[..., 1:])
    gains, cores = np.zeros_like(flux), np.zeros_like(sources.cores)

    # The step is linear in the moves, which for a bright point is not near enough.
    second_order = abs(flux) * np.square(moves).sum(axis=1)
    linear = second_order.max(axis=1, initial=0) < (band.rms * state.level.factor)[band.mine]
    responses: dict[int, ThinCube] = {}

    def try_step(k: int) -> Vector:
        signed = _signed_at(state, k, sources.positions[free])
        gains[k] = np.where(signed, found[k, :, 0], np.maximum(found[k, :, 0], -flux[k]))
        change = np.zeros(band.shape, np.float32)
        stencils.add(change, np.column_stack([gains[k], flux[k, :, None] * moves]))
        cores[k], pull, stiffness = core_steps(state, k, residuals[k])
        for square, step in zip(sources.squares(), cores[k], strict=True):
            change[square] += step
        response = _response(state, k, change, stencils)
        if linear[k]:
            responses[k] = ThinCube(response[None])
        sums = dot(change, residuals[k]) + pull, dot(change, response) + stiffness
        return np.divide(sums, band.planes[k].rms ** 2)

    slope, curve = band.gather(np.ravel(band.map(try_step, planes))).reshape(-1, 2).sum(axis=0)
    if not 0 < slope < np.inf > curve > 0:
        return residuals
    share = min(slope / curve, 1.0)
    positions, flux = sources.positions.copy(), sources.flux.copy()
    positions[free] = (positions[free] + share * moves).clip(0, np.subtract(band.shape, 1))
    flux[:, free] += share * gains
    data.sources = replace(
        sources, positions=positions, flux=flux, cores=sources.cores + share * cores
    )

    def update(k: int) -> None:
        if linear[k]:
            residuals[k] -= np.float32(share) * responses.pop(k)[0]
        else:
            residuals[k] = data.residual(k, model(k))

    band.map(update, planes)
    return residuals


def _response(state: SolverState, k: int, change: Image, stencils: _Stencils) -> Image:
    """Return the dirty image of a step, by the cheapest convolution that is accurate enough."""
    band, rough = state.band, state.band.planes[k].operator.rough
    if rough is None or len(state.data.sources.corners):
        return state.data.convolve(k, change)
    steps, level = change[stencils.pixels], (band.rms * state.level.factor)[band.mine][k]
    many = len(steps) * (2 * _NEAR) ** 2 > change.size / 8
    if many or abs(steps).max() > _FAINT_STEP * level:
        return rough(change, band.threads_per_plane)
    return _near_response(change, stencils, state.data.local_psf(k, _NEAR))


def _near_response(change: Image, stencils: _Stencils, psf: Vector) -> Image:
    """Convolve the few lit squares of a large image with the middle of the PSF alone."""
    left, response = change.copy(), np.zeros_like(change)
    for x, y in zip(*stencils.pixels, strict=True):
        square = np.s_[x.min() : x.max() + 1, y.min() : y.max() + 1]
        shape = [n + 2 * _NEAR for n in left[square].shape]
        blurred = fft.irfft2(fft.rfft2(left[square], shape) * fft.rfft2(psf, shape), shape)
        left[square] = 0
        low = np.array([x.min(), y.min()]) - _NEAR
        first, last = low.clip(0), np.minimum(low + shape, change.shape)
        response[tuple(map(slice, first, last))] += blurred[
            tuple(map(slice, first - low, last - low))
        ]
    return response


def _moves(state: SolverState, flux: Vector, slopes: Vector) -> Vector:
    """Return the step (points, 2) in position that all planes together ask for."""
    band, rows = state.band, []
    for k, plane in enumerate(band.planes):
        psf = state.data.local_psf(k, 1)
        xx, yy = (2 * psf[1, 1] - 2 * psf[side] for side in ((0, 1), (1, 0)))
        xy = (psf[0, 2] - psf[0, 0]) / 2
        weight = flux[k, :, None] / plane.rms**2
        rows.append(np.hstack([weight * slopes[k], weight * flux[k, :, None] * [xx, xy, xy, yy]]))
    sums = band.gather(np.ravel(rows)).reshape(band.size, flux.shape[1], 6).sum(axis=0)
    # A point too faint to be placed to a pixel stays nearly where it is.
    curvature = sums[:, 2:].reshape(-1, 2, 2) + np.eye(2) * (1 + 0.02 * sums[:, 2, None, None])
    moves = np.linalg.solve(curvature, sums[:, :2, None])[..., 0]
    return np.asarray(np.nan_to_num(moves).clip(-_LONGEST_MOVE, _LONGEST_MOVE))


def _signed_at(state: SolverState, k: int, positions: Vector) -> Mask:
    signed = np.broadcast_to(state.constraint.may_be_negative(k), state.band.shape)
    return np.asarray(signed[tuple(np.rint(positions).astype(np.intp).T)])
