"""Applying a network to an image in overlapping pieces, to bound its memory."""

from collections.abc import Callable, Iterator

import numpy as np

from casa_hyperairi.arrays import Cube, Image

COMPACT_STRIDE = 8
"""The compact network halves the resolution three times."""
COMPACT_HALO = 64
"""Its receptive radius in pixels, rounded up to a multiple of the stride."""
COMPACT_FACET = 640
"""The automatic facet size. It bounds a thread's memory, while halos add 44% at most."""


def through_symmetry(denoise: Callable[[Cube], Image], inputs: Cube, symmetry: int) -> Image:
    """Return `denoise(inputs)`, seen through one of the square's 8 flips and turns."""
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
