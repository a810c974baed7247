"""Gaussian quadrature along the frequencies of each row: the compiled loops of `averaging`.

Stieltjes's recurrence gives the polynomials p_j that are orthonormal under a stretch's weights.
The zeros of p_n are its n nodes, and the data's least-squares polynomial gives their values. A
weighted sum of exp(i a x) over the nodes then errs by at most the product of (a b_j)^2 over
(2n)!, where b_j are the recurrence's norms.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.compiling import compiled_sums

MOST_NODES = 16
"""Of a stretch. The cost of each sample grows with them."""
_MOST_REFITS = 3
"""Without wild samples. A stretch that still has some is kept whole."""


@compiled_sums
def fit_rows(
    frequencies: Vector,
    values: NDArray[np.complex64],
    weight: NDArray[np.float32],
    stretches: NDArray[np.int32],
    rates: Vector,
    accuracy: float,
    wild: float,
    found: tuple[NDArray[np.int32], Vector, NDArray[np.complex64], NDArray[np.float32]],
    left: Vector,
) -> int:
    """Fill `found` with the rows, frequencies, values and weights of nodes. Return their count.

    `values` are (arrays, rows, channels), with the data first. Neighbours that have the same
    number in `stretches` are fitted together, and those with a negative one are kept as they are.
    `rates` are each row's radians for each Hz. A sample is also kept if its weight times the
    square of what the fit leaves exceeds `wild`. `left` gets each channel's sum of that
    product, up to `wild`, and its count.
    """
    size, count = len(frequencies), 0
    chosen, work, rule = np.empty(size, np.int64), np.empty((MOST_NODES + 6, size)), np.empty(64)
    for row in range(len(weight)):
        channel = 0
        while channel < size:
            stretch, used = -1, 0
            while channel < size and (not used or stretches[row, channel] in (stretch, -1)):
                if weight[row, channel] > 0 and stretches[row, channel] < 0:
                    count = _keep(frequencies, values, weight, row, channel, found, count)
                elif weight[row, channel] > 0:
                    stretch, chosen[used], used = stretches[row, channel], channel, used + 1
                channel += 1
            for _ in range(_MOST_REFITS + 1):
                if used < 2:
                    break
                low, high = frequencies[chosen[0]], frequencies[chosen[used - 1]]
                middle, half, total = (low + high) / 2, (high - low) / 2, 0.0
                for i in range(used):
                    value = values[0, row, chosen[i]]
                    work[0, i] = (frequencies[chosen[i]] - middle) / half
                    work[1, i] = weight[row, chosen[i]]
                    work[2, i], work[3, i] = value.real, value.imag
                    total += work[1, i]
                nodes = _fit(work, used, total, rates[row] * half, accuracy, rule)
                worst = 0.0
                for i in range(used):
                    work[4, i] = work[1, i] * (work[2, i] ** 2 + work[3, i] ** 2)
                    worst = max(worst, work[4, i])
                if not nodes:
                    break
                if worst > wild:
                    sound = 0
                    for i in range(used):
                        if work[4, i] > worst / 2:
                            count = _keep(frequencies, values, weight, row, chosen[i], found, count)
                            left[0, chosen[i]] += wild
                            left[1, chosen[i]] += 1
                        else:
                            chosen[sound], sound = chosen[i], sound + 1
                    used = sound
                    continue
                if _place(rule, nodes, middle, half, total, row, found, count):
                    for array in range(1, len(values)):
                        _project(values[array, row], chosen, work, used, total, rule, nodes)
                        for k in range(nodes):
                            x = (found[1][count + k] - middle) / half
                            found[2][array, count + k] = _evaluate(rule, nodes, x)[1]
                    for i in range(used):
                        left[0, chosen[i]] += work[4, i]
                        left[1, chosen[i]] += 1
                    count, used = count + nodes, 0
                break
            for i in range(used):
                count = _keep(frequencies, values, weight, row, chosen[i], found, count)
    return count


_CENTRE, _NORM, _REAL, _IMAG = 0, 16, 32, 48
"""Where a `rule` holds the recurrence's centres and norms, and the coefficients of the values."""
_BASIS = 5
"""The row of `work` that holds p_0. The first are x, the weights, the residual, and its power."""


@compiled_sums
def _keep(
    frequencies: Vector,
    values: NDArray[np.complex64],
    weight: NDArray[np.float32],
    row: int,
    channel: int,
    found: Any,
    count: int,
) -> int:
    found[0][count], found[1][count] = row, frequencies[channel]
    found[3][count] = weight[row, channel]
    for array in range(len(values)):
        found[2][array, count] = values[array, row, channel]
    return count + 1


@compiled_sums
def _fit(work: Vector, used: int, total: float, phase: float, accuracy: float, rule: Vector) -> int:
    """Return how many nodes a stretch needs, or 0 if they would not halve it."""
    bound, norm = 1.0, 0.0
    for i in range(used):
        work[_BASIS - 1, i], work[_BASIS, i] = 0.0, 1.0
    for j in range(min(MOST_NODES, used // 2)):
        centre = real = imag = squares = 0.0
        for i in range(used):
            weighted = work[1, i] * work[_BASIS + j, i]
            centre += weighted * work[_BASIS + j, i] * work[0, i]
            real += weighted * work[2, i]
            imag += weighted * work[3, i]
        centre, real, imag = centre / total, real / total, imag / total
        x, weight, before = work[0], work[1], work[_BASIS + j - 1]
        now, after, reals, imags = work[_BASIS + j], work[_BASIS + j + 1], work[2], work[3]
        for i in range(used):
            reals[i] -= real * now[i]
        for i in range(used):
            imags[i] -= imag * now[i]
        for i in range(used):
            after[i] = (x[i] - centre) * now[i] - norm * before[i]
            squares += weight[i] * after[i] * after[i]
        norm = math.sqrt(squares / total)
        rule[_CENTRE + j], rule[_NORM + j] = centre, 1 / norm
        rule[_REAL + j], rule[_IMAG + j] = real, imag
        bound *= (phase * norm) ** 2 / ((2 * j + 1) * (2 * j + 2))
        if bound < accuracy:
            return j + 1
        inverse = 1 / norm
        for i in range(used):
            after[i] *= inverse
    return 0


@compiled_sums
def _project(
    values: NDArray[np.complex64],
    chosen: NDArray[np.int64],
    work: Vector,
    used: int,
    total: float,
    rule: Vector,
    nodes: int,
) -> None:
    """Put the coefficients of other values into a rule."""
    for i in range(used):
        work[2, i] = work[1, i] * values[chosen[i]].real
        work[3, i] = work[1, i] * values[chosen[i]].imag
    for j in range(nodes):
        real = imag = 0.0
        for i in range(used):
            real += work[2, i] * work[_BASIS + j, i]
            imag += work[3, i] * work[_BASIS + j, i]
        rule[_REAL + j], rule[_IMAG + j] = real / total, imag / total


@compiled_sums
def _evaluate(rule: Vector, nodes: int, x: float) -> tuple[float, complex]:
    """Return the sum of the polynomials' squares, and the fitted value."""
    before, now, squares, real, imag = 0.0, 1.0, 0.0, 0.0, 0.0
    for j in range(nodes):
        squares += now * now
        real, imag = real + rule[_REAL + j] * now, imag + rule[_IMAG + j] * now
        after = ((x - rule[_CENTRE + j]) * now - before) * rule[_NORM + j]
        before, now = now / rule[_NORM + j], after
    return squares, complex(real, imag)


@compiled_sums
def _place(
    rule: Vector,
    nodes: int,
    middle: float,
    half: float,
    total: float,
    row: int,
    found: Any,
    count: int,
) -> bool:
    """Write a stretch's nodes. Say whether all were found, which their weights show."""
    share = 0.0
    for k in range(nodes):
        # Even weights have their zeros near here. Dividing out those found keeps them apart.
        x = -math.cos(math.pi * (k + 0.75) / (nodes + 0.5))
        for _ in range(40):
            before, now, slope_before, slope = 0.0, 1.0, 0.0, 0.0
            for j in range(nodes):
                offset, squared = x - rule[_CENTRE + j], rule[_NORM + j] ** -2
                slope_before, slope = squared * slope, now + offset * slope - slope_before
                before, now = squared * now, offset * now - before
            for other in range(k):
                slope -= now / (x - found[1][count + other])
            x -= now / slope
            if abs(now) < 1e-5 * abs(slope):
                break
        squares, value = _evaluate(rule, nodes, x)
        found[0][count + k], found[1][count + k] = row, x
        found[2][0, count + k], found[3][count + k] = value, total / squares
        share += 1 / squares
    for k in range(nodes):
        found[1][count + k] = middle + half * found[1][count + k]
    return abs(share - 1) < 1e-7
