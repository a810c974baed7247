"""Convolutions of features of (x, y, channels)."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Cube
from casa_hyperairi.engine.priors.learned.cpu.kernels import (
    BLOCK,
    GROUP,
    OF_WEIGHTS,
    TILE,
    WIDEST,
    Direct,
    Tiled,
)
from casa_hyperairi.engine.priors.learned.cpu.vector_code import LANES, address, compiled

_LEAST_SHARE = 10**7
"""Multiplications, which take as long as it does to wake a thread."""


class Threads:
    """Gives each caller so many, its own among them."""

    def __init__(self, count: int) -> None:
        self._count, self._pool = count, ThreadPoolExecutor(os.cpu_count())

    def share(self, work: Callable[[int, int], None], items: int, cost: int) -> None:
        """Call `work(first, count)` on runs of the items, which together `cost` so much."""
        if (shares := min(self._count, items, cost // _LEAST_SHARE)) < 2:
            return work(0, items)
        own, *others = pairwise(items * n // shares for n in range(shares + 1))
        running = [self._pool.submit(work, first, last - first) for first, last in others]
        work(*own)
        for future in running:
            future.result()


class Layer:
    """torch's Conv2d. One of 3 x 3 pads its input, and no other does.

    The output has a multiple of `LANES` channels, as the input of a 3 x 3 must have.
    """

    def __init__(self, weight: NDArray[Any], bias: NDArray[Any], stride: int = 1) -> None:
        spare = -len(bias) % BLOCK
        taps = np.pad(weight.transpose(2, 3, 1, 0), [(0, 0)] * 3 + [(0, spare)])
        self._side, _, self._inputs, padded = taps.shape
        self._outputs = len(bias) + -len(bias) % LANES
        assert self._side != 3 or not self._inputs % LANES
        assert max(self._inputs, self._outputs) <= WIDEST
        self._tiled, self._stride = self._side == 3, stride
        if self._tiled:
            taps = np.kron(OF_WEIGHTS, OF_WEIGHTS) @ taps.reshape(9, -1)
        by_block = taps.reshape(-1, padded // BLOCK, BLOCK).swapaxes(0, 1)
        self._weights = _aligned(*by_block.shape)
        self._weights[:] = by_block
        zeros = np.zeros(WIDEST, np.float32)
        self._constants = self._weights, np.pad(bias, (0, spare)), zeros
        self._kernel = partial(
            compiled(Tiled if self._tiled else Direct), *map(address, self._constants)
        )

    def __call__(
        self, threads: Threads, features: Cube, rectified: bool = False, onto: Cube | None = None
    ) -> Cube:
        """Return the output, added in place `onto` other features if there are any."""
        features = np.ascontiguousarray(features)
        (nx, ny, inputs), width = features.shape, features.shape[1]
        if not self._tiled:
            nx, ny = ((n - self._side) // self._stride + 1 for n in (nx, ny))
        output = _aligned(nx, ny, self._outputs) if onto is None else onto
        assert inputs == self._inputs and output.shape == (nx, ny, self._outputs)
        given = address(features), address(output), inputs, *output.shape, rectified, output is onto
        own = () if self._tiled else (width, self._side, self._stride)

        def work(first: int, count: int) -> None:
            self._kernel(*given, first, count, *own)

        units = -(-nx // TILE) * -(-ny // TILE) if self._tiled else nx * ny
        threads.share(work, -(-units // GROUP), units * self._weights.size)
        return output


def _aligned(*shape: int) -> Cube:
    """Return an empty array in which no vector straddles two lines of the cache."""
    size = math.prod(shape)
    room = np.empty(size + LANES, np.float32)
    return np.ndarray(shape, np.float32, room, -address(room) % (4 * LANES))
