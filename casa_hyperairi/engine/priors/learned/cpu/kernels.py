"""The loops of a convolution, for `vector_code` to compile.

One of 3 x 3 takes the form F(4 x 4, 3 x 3) of Lavin and Gray (2016), after Winograd, which needs a
quarter of the multiplications. Neither torch nor ONNX Runtime has that for a CPU.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np

from casa_hyperairi.engine.priors.learned.cpu.vector_code import (
    LANES,
    WHOLE_VECTORS,
    Floats,
    Kernel,
    Value,
)

GROUP = 6
"""Pixels or tiles that share each load of the weights. Their sums fill AVX2's registers."""
ABREAST = 2 if WHOLE_VECTORS else 1
"""Vectors of outputs that share each load of an input. They make a block."""
BLOCK = ABREAST * LANES
WIDEST = 64
"""The most channels."""
TILE, SEEN = 4, 6
"""The side of a tile, and that of the square of input which it depends on."""
OF_WEIGHTS = (
    np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
)
_OF_INPUT = (
    (4, 0, -5, 0, 1, 0),
    (0, -4, -4, 1, 1, 0),
    (0, 4, -4, -1, 1, 0),
    (0, -2, -1, 2, 1, 0),
    (0, 2, -1, -2, 1, 0),
    (0, 4, 0, -5, 0, 1),
)
_OF_PRODUCTS = (1, 1, 1, 1, 1, 0), (0, 1, -1, 2, -2, 0), (0, 1, 1, 4, 4, 0), (0, 1, -1, 8, -8, 1)


@dataclass(frozen=True)
class _Convolution(Kernel):
    """Makes `count` groups, from the `first`, of a `target` of (nx, ny, outputs)."""

    weights: Floats
    """(blocks of outputs, taps, inputs, BLOCK)"""
    bias: Floats
    zeros: Floats
    """A pixel that stands for all beyond the source."""
    source: Floats
    target: Floats
    inputs: Value
    nx: Value
    ny: Value
    outputs: Value
    rectified: Value
    adds: Value
    first: Value
    count: Value

    @cached_property
    def waste(self) -> Floats:
        """A pixel that takes all beyond the target."""
        return self.room(WIDEST)

    @property
    def blocks(self) -> Value:
        return (self.outputs + (BLOCK - 1)) // BLOCK

    @property
    def empty_sums(self) -> list[Value]:
        return [self.vector(0)] * (GROUP * ABREAST)

    def products(
        self, rows: list[Floats], weights: Floats, length: Value, sums: list[Value]
    ) -> list[Value]:
        """Add to the sums, `ABREAST` for each row, its product with a matrix of `length` blocks."""

        def add(k: Value, sums: list[Value]) -> list[Value]:
            block = [weights[k * BLOCK + lane] for lane in range(0, BLOCK, LANES)]
            pairs = product([row.spread(k) for row in rows], block)
            return [total.plus_product(*pair) for total, pair in zip(sums, pairs, strict=True)]

        return self.fold(length, add, sums)

    def put(self, value: Value, pixel: Value, within: Value, channel: Value) -> None:
        place = within.choose(self.target + pixel * self.outputs, self.waste)
        floor = (self.rectified < 1).choose(self.vector(-np.inf), self.vector(0))
        value = value + self.bias[channel]
        earlier = (self.adds < 1).choose(self.zeros, place)[channel]
        place[channel] = (value < floor).choose(floor, value) + earlier


@dataclass(frozen=True)
class Direct(_Convolution):
    """Without padding, of a source that is `width` pixels along y."""

    width: Value
    side: Value
    stride: Value

    def write(self) -> None:
        for group in self.loop(self.count):
            pixels = [(self.first + group) * GROUP + n for n in range(GROUP)]
            within = [pixel < self.nx * self.ny for pixel in pixels]
            corners = list(map(self._corner, pixels, within))
            for block in self.loop(self.blocks):
                sums = self.fold(self.side, partial(self._row, corners, block), self.empty_sums)
                channels = [block * BLOCK + lane for lane in range(0, BLOCK, LANES)]
                for total, (n, channel) in zip(sums, product(range(GROUP), channels), strict=True):
                    self.put(total, pixels[n], within[n] & (channel < self.outputs), channel)

    def _corner(self, pixel: Value, within: Value) -> Floats:
        steps = pixel // self.ny * self.width + pixel % self.ny
        return within.choose(self.source + steps * self.stride * self.inputs, self.source)

    def _row(self, corners: list[Floats], block: Value, x: Value, sums: list[Value]) -> list[Value]:
        length = self.side * self.inputs
        rows = [corner + x * self.width * self.inputs for corner in corners]
        weights = self.weights + (block * self.side + x) * length * BLOCK
        return self.products(rows, weights, length, sums)


@dataclass(frozen=True)
class Tiled(_Convolution):
    """Of 3 x 3, padded with zeros. Its taps are the weights' transform by `OF_WEIGHTS`."""

    @cached_property
    def transformed(self) -> Floats:
        return self.room(SEEN, SEEN, GROUP, WIDEST)

    @cached_property
    def multiplied(self) -> Floats:
        return self.room(GROUP, ABREAST, SEEN, SEEN, LANES)

    @cached_property
    def halfway(self) -> Floats:
        """Between the two axes of a transform."""
        return self.room(SEEN, SEEN, LANES)

    def write(self) -> None:
        for group in self.loop(self.count):
            for n in self.loop(GROUP):
                x, y = self._corner(group, n)
                for vector in self.loop(self.inputs // LANES):
                    self._transform(x + -1, y + -1, n, vector * LANES)
            for block in self.loop(self.blocks):
                self._multiply(block)
                for n in self.loop(GROUP):
                    x, y = self._corner(group, n)
                    for vector in self.loop(self._filled(block)):
                        channel = block * BLOCK + vector * LANES
                        self._transform_back(x, y, n * ABREAST + vector, channel)

    def _filled(self, block: Value) -> Value:
        """Return how many vectors of a block hold outputs."""
        left = self.outputs // LANES + block * -ABREAST
        return (left < ABREAST).choose(left, self.integer(ABREAST))

    def _corner(self, group: Value, n: Value) -> tuple[Value, Value]:
        tile, across = (self.first + group) * GROUP + n, (self.ny + (TILE - 1)) // TILE
        return tile // across * TILE, tile % across * TILE

    def _pixel(self, x: Value, y: Value) -> tuple[Value, Value]:
        """Return its number, and whether it is in the image."""
        return x * self.ny + y, (x < self.nx) & (y < self.ny)

    def _read(self, x: Value, y: Value, channel: Value) -> Value:
        pixel, within = self._pixel(x, y)
        return within.choose(self.source + pixel * self.inputs, self.zeros)[channel]

    def _transform(self, x: Value, y: Value, n: Value, channel: Value) -> None:
        for a in self.loop(SEEN):
            row = [self._read(x + a, y + b, channel) for b in range(SEEN)]
            for b, value in enumerate(self._mixed(_OF_INPUT, row)):
                self.halfway[(a + b * SEEN) * LANES] = value
        for a in self.loop(SEEN):
            column = [self.halfway[(a * SEEN + b) * LANES] for b in range(SEEN)]
            for b, value in enumerate(self._mixed(_OF_INPUT, column)):
                self.transformed[((a + b * SEEN) * GROUP + n) * self.inputs + channel] = value

    def _multiply(self, block: Value) -> None:
        for tap in self.loop(SEEN**2):
            rows = [self.transformed + (tap * GROUP + n) * self.inputs for n in range(GROUP)]
            weights = self.weights + (block * SEEN**2 + tap) * self.inputs * BLOCK
            sums = self.products(rows, weights, self.inputs, self.empty_sums)
            for n, total in enumerate(sums):
                self.multiplied[(tap + n * SEEN**2) * LANES] = total

    def _transform_back(self, x: Value, y: Value, n: Value, channel: Value) -> None:
        for a in self.loop(SEEN):
            column = [self.multiplied[(n * SEEN**2 + a + b * SEEN) * LANES] for b in range(SEEN)]
            for b, value in enumerate(self._mixed(_OF_PRODUCTS, column)):
                self.halfway[(a + b * SEEN) * LANES] = value
        for a in self.loop(TILE):
            row = [self.halfway[(a * SEEN + b) * LANES] for b in range(SEEN)]
            for b, value in enumerate(self._mixed(_OF_PRODUCTS, row)):
                self.put(value, *self._pixel(x + a, y + b), channel)

    def _mixed(self, matrix: Sequence[Sequence[int]], vectors: list[Value]) -> list[Value]:
        """Return their product with a matrix that has a 1 in every row."""
        sums = []
        for row in matrix:
            total = vectors[one := row.index(1)]
            for place, factor in enumerate(row):
                if factor and place != one:
                    total = total.plus_product(vectors[place], self.vector(factor))
            sums.append(total)
        return sums
