"""The part of the model that is fitted to the data directly, and that no prior sees."""

from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.engine.image.components import Components, Points
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.priors.prior import State
from casa_hyperairi.engine.terms.band import Band

_CORE_BEAMS, _CORE_REACH = 1.6, (5, 8)
"""A core reaches so many beams from its peak, within limits in pixels that bound its cost."""
_WIDE_PLANES = 0.005
"""A relative spacing that is far above any Doppler shift of the channels."""


@dataclass(frozen=True, eq=False)
class Sources:
    """Points with free positions, and cores: small squares of free pixels round bright peaks."""

    positions: Vector
    """(points, 2) in pixels."""
    flux: Vector
    """(my planes, points) in Jy."""
    corners: NDArray[np.intp]
    """(cores, 2): the lowest pixel of each."""
    prior_sigma: Vector
    """(my planes, cores): the prior's sigma of a core's middle pixels about `first`, Jy/pixel."""
    first: Vector
    """(my planes, cores, side, side): each core as the prior left it, in Jy/pixel."""
    cores: Vector
    """The same as it is now."""

    @classmethod
    def of(cls, components: Components, band: Band) -> "Sources":
        """Return these points, and no core."""
        planes = len(components.flux)
        side = 1 + 2 * int(np.clip(round(_CORE_BEAMS * np.median(band.beam_pixels)), *_CORE_REACH))
        cores, corners = np.zeros((planes, 0, side, side)), np.zeros((0, 2), np.intp)
        return cls(components.positions, components.flux, corners, cores[..., 0, 0], cores, cores)

    def __bool__(self) -> bool:
        return bool(len(self.positions) or len(self.corners))

    @property
    def side(self) -> int:
        return int(self.cores.shape[-1])

    def points(self, k: int) -> Points:
        return Points(self.positions, self.flux[k])

    def significance(self, band: Band) -> Vector:
        """Return each point's flux over its thermal error, for the whole band. Collective."""
        power = band.gather(np.ravel((self.flux / band.rms[band.mine, None]) ** 2))
        return np.asarray(np.sqrt(power.reshape(band.size, len(self.positions)).sum(axis=0)))

    def with_points(self, positions: Vector, flux: Vector) -> "Sources":
        joined = np.vstack([self.positions, positions]), np.hstack([self.flux, flux])
        return replace(self, positions=joined[0], flux=joined[1])

    def only(self, points: Mask) -> "Sources":
        return replace(self, positions=self.positions[points], flux=self.flux[:, points])

    def without_cores(self) -> "Sources":
        of_planes = {name: getattr(self, name)[:, :0] for name in ("prior_sigma", "first", "cores")}
        return replace(self, corners=self.corners[:0], **of_planes)

    def sky(self, k: int, model: Image) -> Sky:
        """Return plane `k` in its exact form."""
        return Sky(self.with_cores(k, model), self.points(k))

    def squares(self) -> list[tuple[slice, slice]]:
        """Return each core's pixels."""
        return [np.s_[x : x + self.side, y : y + self.side] for x, y in self.corners]

    def in_a_core(self, positions: Vector) -> Mask:
        offsets = positions[:, None] - self.corners
        within = np.all((offsets >= 0) & (offsets <= self.side - 1), axis=2)
        return np.asarray(np.any(within, axis=1))

    def with_cores(self, k: int, model: Image) -> Image:
        """Return the pixels of plane `k`: `model` itself if there is no core."""
        pixels = model.copy() if len(self.corners) else model
        for square, core in zip(self.squares(), self.cores[k], strict=True):
            pixels[square] += core
        return pixels

    def whole(self, k: int, model: Image) -> Image:
        """Return plane `k` with all that lies inside the image: `model` itself if nothing does."""
        whole = self.with_cores(k, model.copy()) if self else model
        self.points(k).deposit(whole)
        return whole

    def stored(self, prefix: str) -> State:
        state = State()
        for name, array in vars(self).items():
            (state.shared if name in _SHARED else state.planes)[_key(prefix, name)] = array
        return state

    def restored(self, stored: State, prefix: str) -> "Sources":
        """Return the stored sources. States of formats 1 and 2 have none, and give these."""
        arrays = stored.planes | stored.shared
        if f"{prefix}_flux" not in arrays:
            return self
        return Sources(*(arrays[_key(prefix, field.name)] for field in fields(self)))


def spectral_slopes(band: Band, flux: Vector) -> Vector | None:
    """Return how the `flux` of points changes with frequency in my planes, in Jy/Hz. Collective.

    A plane that is a fifth of its frequency wide would otherwise leave a thousandth of a steep
    point in sidelobes. Narrow planes, and a lone one, have no slope.
    """
    steps = np.diff(np.log(band.frequencies))
    if not (flux.shape[1] and len(steps) and steps.min() > _WIDE_PLANES):
        return None
    flux = band.gather(flux.ravel()).reshape(band.size, -1)
    order: Literal[1, 2] = 2 if band.size > 2 else 1
    return np.asarray(np.gradient(flux, band.frequencies, axis=0, edge_order=order)[band.mine])


def _key(prefix: str, name: str) -> str:
    """Return the name that checkpoints have for a field."""
    return f"{prefix}_{'doubt' if name == 'prior_sigma' else name}"


_SHARED = ("positions", "corners")
