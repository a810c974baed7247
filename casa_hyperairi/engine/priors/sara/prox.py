"""The proximity operator of the constraint's sign plus a weighted l2,1 norm in the SARA dictionary.

It is found by dual forward-backward (Tang et al., Algorithm 2), taking the bases one after another.
Each basis is then free to take a step nine times that of the whole dictionary, so one sweep from
a warm dual does the work of many simultaneous steps.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.engine.compiling import compiled
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.priors.sara.wavelet import Dirac, Floats, Wavelet
from casa_hyperairi.engine.terms.band import Band

ORDERS = range(1, 9)
"""SARA's dictionary is Daubechies 1 to 8, and the pixels."""
MIRRORED = (2, 4, 6, 8)
"""Daubechies wavelets all have the same asymmetry, and so share their artefacts. These are
reversed."""
LEVELS = 4
"""Of each transform, as in the authors' code."""
BASES = len(ORDERS) + 1


class SaraProx:
    """Finds the x of allowed sign that minimises, for a cube z,

        sum over planes l of |x_l - z_l|^2 / (2 step_l)  +  sum over n of radius weight_n |(W x)_n|.

    W stacks the bases, unscaled. If `joint`, |.| is the l2 norm over the band, and there is one
    radius and one row of weights. Otherwise each of my planes has its own. Calls are collective.
    """

    def __init__(self, band: Band, joint: bool, mirrored: Sequence[int] = MIRRORED) -> None:
        self._band, self._joint, self.mirrored = band, joint, tuple(mirrored)
        wavelets = (Wavelet(k, band.shape, LEVELS, k in mirrored) for k in ORDERS)
        self._bases: list[Wavelet | Dirac] = [*wavelets, Dirac(band.shape)]
        sizes = [basis.size for basis in self._bases]
        ends = np.cumsum(sizes).tolist()
        self._parts = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
        self._trial = np.empty((len(band.planes), max(sizes)), np.float32)
        self.size: int = ends[-1]
        self.dual = np.zeros((len(band.planes), self.size), np.float32)
        self.dual_image = band.zeros()
        """The synthesis of `dual`."""

    def norms(self, cube: Cube, out: Floats) -> None:
        """Put |(W cube)_n| into `out`, which has the shape of the weights."""
        for basis, part in enumerate(self._parts):
            out[:, part] = self._measure(basis, partial(self._analyse, basis, cube))

    def sweep(
        self, noisy: Cube, steps: Vector, radius: Floats, weights: Floats, constraint: Constraint
    ) -> Cube:
        """Update the dual once in each basis and return x. `steps` spans the whole band."""
        mine = steps[self._band.mine].astype(np.float32)
        rates = np.reciprocal(np.full_like(mine, steps.max()) if self._joint else mine)
        floors = [constraint.floor(plane) for plane in range(len(noisy))]

        def primal(plane: int, factor: np.float32, out: Image) -> None:
            floor = np.atleast_2d(floors[plane])
            _primal(noisy[plane], self.dual_image[plane], mine[plane], factor, floor, out)

        for basis, part in enumerate(self._parts):
            scale = self._measure(basis, partial(self._ascend, basis, primal, rates))
            for row, norms in enumerate(scale):
                _turn_into_scale(norms, radius[row], weights[row, part])
            self._band.map(partial(self._project, basis, scale), range(len(noisy)))
        result = np.empty_like(self.dual_image)
        for plane, image in enumerate(result):
            primal(plane, np.float32(1), image)
        return result

    def _measure(self, basis: int, fill: Callable[[int, Floats], None]) -> Floats:
        """Let `fill` set each plane's trial coefficients in one basis, and return their norms."""
        trial = self._trial[:, : self._bases[basis].size]
        self._band.map(lambda plane: fill(plane, trial[plane]), range(len(trial)))
        if not self._joint:
            return np.abs(trial)
        # The norms must not depend on how planes are dealt to ranks, as momentum grows one bit to a
        # thousandth of the image. Single-precision squares almost always add up exactly in double
        # precision, and rounding after the root, not before, avoids ties when they do not.
        energy = np.zeros(trial.shape[1], np.float64)
        for coefficients in trial:
            _add_squares(coefficients, energy)
        return np.sqrt(self._band.comm.sum(energy)).astype(np.float32)[None]

    def _analyse(self, basis: int, cube: Cube, plane: int, trial: Floats) -> None:
        trial[:] = 0
        image = np.ascontiguousarray(cube[plane], np.float32)
        self._bases[basis].analyse(image, trial, self._band.threads_per_plane)

    def _ascend(
        self,
        basis: int,
        primal: Callable[[int, np.float32, Image], None],
        rates: Floats,
        plane: int,
        trial: Floats,
    ) -> None:
        image = np.empty(self._band.shape, np.float32)
        primal(plane, rates[plane], image)
        trial[:] = self.dual[plane, self._parts[basis]]
        self._bases[basis].analyse(image, trial, self._band.threads_per_plane)

    def _project(self, basis: int, scale: Floats, plane: int) -> None:
        change = self._trial[plane, : scale.shape[1]]
        dual = self.dual[plane, self._parts[basis]]
        _replace_dual(dual, change, scale[0 if self._joint else plane])
        self._bases[basis].synthesise(change, self.dual_image[plane], self._band.threads_per_plane)


@compiled
def _primal(
    noisy: Image, dual: Image, step: np.float32, factor: np.float32, floor: Image, out: Image
) -> None:
    """`floor` has the shape of the images, or is one pixel that stands for all."""
    for x in range(out.shape[0]):
        if floor.size == 1:
            least = floor[0, 0]
            for y in range(out.shape[1]):
                value = noisy[x, y] - step * dual[x, y]
                out[x, y] = least if value < least else factor * value
        else:
            for y in range(out.shape[1]):
                value = noisy[x, y] - step * dual[x, y]
                out[x, y] = floor[x, y] if value < floor[x, y] else factor * value


@compiled
def _add_squares(coefficients: Floats, energy: Vector) -> None:
    for i in range(len(energy)):
        energy[i] += coefficients[i] * coefficients[i]


@compiled
def _turn_into_scale(norms: Floats, radius: np.float32, weights: Floats) -> None:
    """Overwrite `norms` with the factors that bring them within `radius * weights`."""
    for i in range(len(norms)):
        bound = radius * weights[i]
        norms[i] = bound / norms[i] if norms[i] > bound else np.float32(1)


@compiled
def _replace_dual(dual: Floats, trial: Floats, scale: Floats) -> None:
    """Set `dual` to `scale * trial`, and `trial` to the change that this makes."""
    for i in range(len(dual)):
        new = scale[i] * trial[i]
        trial[i] = new - dual[i]
        dual[i] = new
