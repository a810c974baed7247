"""From a plane and its two neighbours to what a network takes."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.priors.learned.denoiser import Side
from casa_hyperairi.engine.priors.learned.spectral_correction import CONTINUUM_LIMIT, pull

Array = TypeVar("Array", bound=Any)


class Windowed(Protocol):
    """The fields of `Network` that have these names."""

    @property
    def channels(self) -> int: ...

    @property
    def takes_pulls(self) -> bool: ...


def window_images(
    network: Windowed, centre: Array, sides: Sequence[tuple[Array, Any, Any]], limit: float
) -> list[Array]:
    """Return the window's spectrally corrected mean, then the network's other images.

    `sides` are the planes below and above, with the fields of `Side`. Arrays are NumPy's or
    torch's, so training shares this.
    """
    if network.takes_pulls:
        pulls = [pull(centre, *side, limit) for side in sides]
        return [sum(pulls, centre), *pulls][: network.channels]
    if network.channels == 1:
        return [centre]
    (below, rising, _), (above, falling, _) = sides
    return [(below * rising + centre + above * falling) / 3, below, centre, above]


def network_inputs(
    network: Windowed,
    centre: Image,
    neighbours: Sequence[Side | None],
    level: float,
    limit: float = CONTINUUM_LIMIT,
) -> Cube:
    """Return `window_images` over `level`. At an end of the band the plane itself stands in."""
    lone = network.channels == 1
    sides = [side or Side(centre, 1.0, 1.0) for side in neighbours if side or not lone]
    inputs = np.stack(window_images(network, centre, sides, limit * level), dtype=np.float32)
    inputs /= level
    return inputs
