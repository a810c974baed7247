"""From two models' misfits on each baseline to which is better, and how surely."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import special

from casa_hyperairi.arrays import Vector
from casa_hyperairi.comparison.baselines import Baseline

_CONFIDENCE = 0.95
_MOST_RANGES, _FEWEST_IN_A_RANGE = 6, 6
_NOTHING = 1e-12


def verdict(baselines: Sequence[Baseline], sums: Vector) -> dict[str, Any]:
    """Judge all the baselines that have data, and ranges of their length.

    `baselines` are in order of length. `sums` has a column for each: thyperairi's sum of squares,
    tclean's, and their count.
    """
    used = np.flatnonzero(sums[2]).tolist()
    count = int(np.clip(len(used) // _FEWEST_IN_A_RANGE, 1, _MOST_RANGES))
    groups: list[list[int]] = [used, *(some.tolist() for some in np.array_split(used, count))]
    whole, *parts = (_judged([baselines[k] for k in some], sums[:, some]) for some in groups)
    each = {
        "name": [baselines[k].name for k in used],
        "length": [baselines[k].length for k in used],
        "thyperairi": (sums[0, used] / sums[2, used]).tolist(),
        "tclean": (sums[1, used] / sums[2, used]).tolist(),
    }
    return whole | {"by_length": parts, "by_baseline": each}


def _judged(baselines: list[Baseline], sums: Vector) -> dict[str, Any]:
    ours, theirs, count = sums.sum(axis=1).tolist()
    ratio = ours / theirs if ours and theirs else math.nan
    factor = math.exp(min(_half_width(baselines, sums), 700)) if ratio > 0 else math.nan
    low, high = ratio / factor, ratio * factor
    lengths = [baseline.length for baseline in baselines] or [math.nan]
    return {
        "better": "thyperairi" if high < 1 else "tclean" if low > 1 else "neither",
        "ratio": ratio,
        "interval": [low, high],
        "thyperairi": ours / count if count else math.nan,
        "tclean": theirs / count if count else math.nan,
        "baselines": len(baselines),
        "lengths": [lengths[0], lengths[-1]],
    }


def _half_width(baselines: list[Baseline], sums: Vector) -> float:
    """Return that of the confidence interval of the log of the ratio, or NaN if none can be had.

    Errors of a model, and of calibration, hold along a baseline's whole track, so the jackknife
    leaves out a baseline at a time. Baselines that share an antenna share its errors too, so a
    second one leaves out an antenna at a time. That counts each baseline's own variance twice.
    """
    by_station: dict[Hashable, Vector] = defaultdict(lambda: np.zeros(2))
    for baseline, squares in zip(baselines, sums[:2].T, strict=True):
        for station in baseline.stations:
            by_station[station] += squares
    if (count := len(baselines)) < 2:
        return math.nan
    total = sums[:2].sum(axis=1)
    own = _jackknife(total, sums[:2].T) * (count - 1) / count
    variance = max(own, _jackknife(total, np.array(list(by_station.values()))) - own)
    quantile = special.stdtrit(min(count, len(by_station)) - 1, (1 + _CONFIDENCE) / 2)
    return float(quantile * math.sqrt(variance))


def _jackknife(total: Vector, groups: Vector) -> float:
    """Return the sum of the squared changes of the log ratio, as each group is left out."""
    rest = (total - groups) / total
    rest = rest[(rest > _NOTHING).all(axis=1)]
    return float(np.square(np.log(rest[:, 0] / rest[:, 1])).sum()) if len(rest) > 1 else math.nan
