"""What a network is given: a plane corrected by its neighbours, a context, and facets of both.

Nothing here imports torch. An `Array` is NumPy's or torch's, so that training shares the code.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from casa_hyperairi.arrays import Cube, Image

Array = TypeVar("Array", bound=Any)

CONTINUUM_LIMIT = 1.0
"""The most that one neighbour may move a pixel, in units of the denoiser's noise level.

Any pull fills in what a plane did not measure. A limited one gives way where the data disagree
with the power law, and leaves a residual of the order of the noise.
"""
LINE_LIMIT = 0.15
"""The same for channels that may hold spectral lines."""

COMPACT_STRIDE = 8
"""The compact network halves the resolution three times."""
COMPACT_HALO = 64
"""Its receptive radius in pixels, rounded up to a multiple of the stride."""
COMPACT_FACET = 640
"""The automatic facet size. It bounds a thread's memory, while halos add 44% at most."""


def pull(centre: Array, neighbour: Array, gain: Any, noise_ratio: Any, limit: Any) -> Array:
    """Return how far one neighbour moves the centre plane towards their common spectrum.

    `gain` takes the neighbour to the centre's frequency and `noise_ratio` is its noise over the
    centre's. Within `limit` this is half of the orthogonal projection of the pair on that
    spectrum, so the window is firmly non-expansive whatever the spectral index. For equal noise
    and a flat spectrum its weights are 1/4, 1/2 and 1/4.
    """
    spread = gain * noise_ratio
    unlimited = (gain * neighbour - centre) / (2 + 2 * spread * spread)
    return unlimited.clip(-limit, limit)  # type: ignore[no-any-return]


class Side(NamedTuple):
    """A neighbouring plane."""

    image: Image
    gain: Image | float
    """The factor that takes it to the centre's frequency."""
    noise_ratio: float
    """Its noise over the centre's."""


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


def encode_context(
    log: Callable[[Array], Any], headroom: Array, beam_pixels: Array, norm: Array, sidelobes: Array
) -> list[Any]:
    """Return the network's conditioning inputs, each scaled to be of order 1.

    `headroom` is the level it denoises at over the final level, 1 when annealing has ended.
    The others are the fields of `Sampling`. Each is clipped to the range met in training. The
    ranges and scales are part of the trained weights' format.
    """
    return [
        1 / headroom,
        log(headroom.clip(max=1e3)) / 4,
        log(beam_pixels.clip(1.5, 16.0) / 4),
        log(norm.clip(10.0, 1500.0) / 100) / 2,
        log((sidelobes / beam_pixels**2).clip(0.5, 10.0)),
    ]


def through_symmetry(denoise: Callable[[Cube], Image], inputs: Cube, symmetry: int) -> Image:
    """Return `denoise(inputs)`, with one of the square's 8 flips and turns applied and undone."""
    flip = np.s_[..., :: -1 if symmetry & 1 else 1, :: -1 if symmetry & 2 else 1]
    output = denoise(inputs[flip].swapaxes(1, 2) if symmetry & 4 else inputs[flip])
    return (output.T if symmetry & 4 else output)[flip]


def in_facets(
    network: Callable[[Cube], Image], inputs: Cube, size: int, stride: int, halo: int
) -> Image:
    """Return `network(inputs)` from facets about `size` wide; `inputs` is (channels, nx, ny).

    Facets start on multiples of `stride` and carry a `halo` as wide as the network can see, so
    the result is that of one pass over the whole image.
    """
    _, nx, ny = inputs.shape
    if nx % stride or ny % stride:
        inputs = np.pad(inputs, ((0, 0), (0, -nx % stride), (0, -ny % stride)), mode="edge")
    if max(inputs.shape[1:]) <= size:
        return network(inputs)[:nx, :ny]
    output: Image = np.empty_like(inputs[0], order="C")
    for rows, seen_rows, kept_rows in _spans(output.shape[0], size, stride, halo):
        for columns, seen_columns, kept_columns in _spans(output.shape[1], size, stride, halo):
            output[rows, columns] = network(inputs[:, seen_rows, seen_columns])[
                kept_rows, kept_columns
            ]
    return output[:nx, :ny]


def _spans(length: int, size: int, stride: int, halo: int) -> Iterator[tuple[slice, slice, slice]]:
    """Yield each facet's span, that span with its halo, and the first's place in the second."""
    count = -(-length // size)
    width = -(-length // (count * stride)) * stride
    for start in range(0, length, width):
        stop, low = min(start + width, length), max(0, start - halo)
        yield slice(start, stop), slice(low, stop + halo), slice(start - low, stop - low)
