"""Estimates of quantities that vary smoothly in time, from a noisy value in each slot.

Each antenna's is a Gaussian process of mean 0. Its variance and coherence time are common to the
array, and are those that make the values likeliest. A strong antenna then follows every slot, a
weak one is averaged over many, and one with no signal stays at 0.
"""

from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.calibration.settings import SelfCal

_BLOCK = 128
"""The most slots that are smoothed together. The cost grows as the cube of this."""
_JUDGES, _JUDGED_BLOCKS, _JUDGED_SLOTS = 12, 3, 48
"""Antennas, blocks and slots in each, from which the variance and the coherence time are found."""
_SPREADS = 1e-3 * 2.0 ** np.arange(12)
"""The standard deviations that are tried: from a thousandth to two radians."""
_EVIDENCE = 5.0
"""The log of the odds by which the values must prefer some variation to none."""
_CONSTANT = 0.1
"""The share of the variance that lasts throughout, as the errors of a calibration do."""


@dataclass(frozen=True)
class Smoother:
    """Arrays are (antennas, slots)."""

    blocks: list[slice]
    filters: list[Vector]
    """For each block (antennas, slots, slots): the estimate is this times the values."""
    coherence: float | None = None
    """The time that was found, in seconds."""

    def __call__(self, values: Vector) -> Vector:
        smooth = np.zeros_like(values)
        for block, matrices in zip(self.blocks, self.filters, strict=False):
            smooth[:, block] = np.einsum("ast,at->as", matrices, values[:, block])
        return smooth

    @classmethod
    def fitted(
        cls,
        times: Vector,
        values: Vector,
        precision: Vector,
        asked: SelfCal,
        near: float | None = None,
    ) -> "Smoother":
        """`precision` is 1 over each value's variance. One slot gives a constant.

        The search for the coherence time is the main cost, so it keeps `near` an earlier one.
        """
        blocks = _blocks(times, asked)
        judges = np.argsort(-precision.sum(axis=1), kind="stable")
        judges = judges[:: -(-len(judges) // _JUDGES)] if len(times) > 1 else judges
        lags = np.diff(times) if len(times) > 1 and asked.interval is None else np.ones(1)
        scales = np.median(lags) * 2.0 ** np.arange(
            -1, np.log2(len(lags)) + 1 if len(lags) > 1 else 0
        )
        scales = scales[abs(np.log2(scales / near)) < 1.5] if near else scales[::2]
        odds = np.zeros((len(scales), len(_SPREADS)))
        stretches = _blocks(times, asked, _JUDGED_SLOTS)
        for block in stretches[:: -(-len(stretches) // _JUDGED_BLOCKS)]:
            for row, scale in zip(odds, scales, strict=True):
                pair = values[judges, block], precision[judges, block]
                row += _log_odds(_correlation(times[block], scale, asked), *pair)
        scale, spread = np.unravel_index(odds.argmax(), odds.shape)
        if odds.max() < _EVIDENCE:
            return cls(blocks, [])
        kernels = (
            _SPREADS[spread] ** 2 * _correlation(times[b], scales[scale], asked) for b in blocks
        )
        filters = [_filters(k, precision[:, b]) for k, b in zip(kernels, blocks, strict=True)]
        return cls(blocks, filters, float(scales[scale]))


def _intervals(times: Vector, asked: SelfCal) -> Vector:
    """Number the stretches in which the user has asked for one gain."""
    starts = np.array([times[0], *asked.scans])
    scan = np.searchsorted(asked.scans, times, "right")
    part = (times - starts[scan]) // asked.interval if asked.interval else times
    return np.cumsum(np.r_[0.0, (np.diff(scan) != 0) | (np.diff(part) != 0)])


def _blocks(times: Vector, asked: SelfCal, most: int = _BLOCK) -> list[slice]:
    """Cut the slots at the widest gaps, and between intervals where that is possible."""
    gaps = np.diff(times) + (
        0 if asked.interval is None else np.ptp(times) * np.diff(_intervals(times, asked))
    )
    blocks, first = [], 0
    while len(times) - first > most:
        last = first + most - int(gaps[first + most // 2 : first + most][::-1].argmax())
        blocks.append(slice(first, last))
        first = last
    return [*blocks, slice(first, len(times))]


def _correlation(times: Vector, scale: float, asked: SelfCal) -> Vector:
    if asked.interval is not None:
        intervals = _intervals(times, asked)
        return np.asarray(intervals[:, None] == intervals, float)
    x = np.sqrt(5) * abs(times[:, None] - times) / scale
    matern = (1 + x + x**2 / 3) * np.exp(-x)
    return np.asarray((1 - _CONSTANT) * matern + _CONSTANT)


def _log_odds(correlation: Vector, values: Vector, precision: Vector) -> Vector:
    """Return for each of `_SPREADS` the log of the values' likelihood over that with no signal."""
    root = np.sqrt(precision)
    modes, vectors = np.linalg.eigh(root[:, :, None] * correlation * root[:, None])
    squares = np.einsum("ast,as->at", vectors, root * values) ** 2
    signal = _SPREADS[:, None, None] ** 2 * modes.clip(0)
    return np.asarray((squares * signal / (1 + signal) - np.log1p(signal)).sum(axis=(1, 2)) / 2)


def _filters(covariance: Vector, precision: Vector) -> Vector:
    """Return K (K + 1 / precision)^-1 for each antenna, in a form that allows a precision of 0."""
    root = np.sqrt(precision)
    inner = root[:, :, None] * covariance * root[:, None] + np.eye(len(covariance))
    return np.asarray(covariance @ (root[:, :, None] * np.linalg.inv(inner) * root[:, None]))
