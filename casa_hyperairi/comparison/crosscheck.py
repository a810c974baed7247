"""Which task's model better predicts baselines that neither was shown, and how surely."""

import logging
import math
import tempfile
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.clean import check_tclean_names, run_tclean
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.ms.request import MOSAIC_GRIDDERS, as_list, parse_request
from casa_hyperairi.comparison.baselines import FOLDS, Baseline, Baselines
from casa_hyperairi.comparison.clean_run import matching_parameters, tclean_record
from casa_hyperairi.comparison.misfit import HiddenData, layout_to_predict
from casa_hyperairi.engine.communicator import Serial
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.parallel.layout import threads_per_rank
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.task.call.entry import call, checked_parameters

log = logging.getLogger(__name__)

_FEWEST_BASELINES = 6
"""Those of four antennas. With fewer, some fold would be empty or leave too little to image."""
_ENOUGH_HIDDEN = 20
"""Further folds are hidden in turn, until so many baselines have been, or all."""
_MUST_MATCH = ("vis", "antenna", "datacolumn", "stokes", "normtype")
"""If tclean had other values of these, its model would predict other data."""
_WITHOUT_W = ("standard", "ft", "gridft")
# A starting model may have been made from the hidden data.
_AFRESH = {"startmodel": "", "calcres": True, "calcpsf": True, "savemodel": "none"}
_MODEL_ONLY = {"restoration": False, "pbcor": False, "interactive": False, "parallel": False}
"""Only the model is needed."""

_CONFIDENCE = 0.95
"""Of the interval by which a winner is named."""
_MOST_RANGES, _FEWEST_IN_A_RANGE = 6, 6
"""Ranges of baseline length that are judged apart. Each needs enough baselines for a jackknife."""
_LEAST_REMAINDER = 1e-12
"""The jackknife skips a group that leaves less than this share of the misfit, as it is rounding."""


@dataclass(frozen=True)
class CrossCheck:
    """The two calls, and the baselines that they are not to see."""

    ours: dict[str, Any]
    theirs: dict[str, Any]
    baselines: Baselines
    layout: Layout
    antennas: list[list[str]]
    """The selection for each fold in turn."""

    @classmethod
    def plan(cls, run: FinishedRun, tcleanname: str, changes: Mapping[str, Any]) -> "CrossCheck":
        """Raise now, before anything is imaged, if the check cannot be made."""
        ours = checked_parameters(dict(run.summary["parameters"]))
        if ours["outlierfile"]:
            raise ParameterError(
                "crosscheck: compare does not give tclean the outlier fields, so the test would be "
                "unfair to it. Cross-check a run without outlierfile."
            )
        theirs = _tclean_parameters(run, tcleanname, changes)
        baselines = Baselines.of(parse_request(ours))
        if (count := len(baselines.by_length)) < _FEWEST_BASELINES:
            raise DataError(
                f"crosscheck needs {_FEWEST_BASELINES} unflagged baselines, and the selection has "
                f"{count}. Select more antennas, or leave crosscheck out."
            )
        folds = min(FOLDS, math.ceil(_ENOUGH_HIDDEN * FOLDS / count))
        return cls(
            ours | _AFRESH | _MODEL_ONLY | {"report": False, "nrealizations": 0},
            theirs | _AFRESH | _MODEL_ONLY,
            baselines,
            layout_to_predict(baselines),
            [baselines.seen(fold) for fold in range(folds)],
        )

    def figures(self, beside: Path) -> dict[str, Any]:
        """Image and predict in a scratch folder `beside` the run's products, and judge."""
        sums = np.sum([self._fold(fold, beside) for fold in range(len(self.antennas))], axis=0)
        verdicts = [verdict(self.baselines.by_length, part) for part in sums]
        figures = verdicts[0] | {"rounds": len(self.antennas)}
        figures["all_baselines"] = len(self.baselines.by_length)
        if len(verdicts) > 1:
            figures["by_stokes"] = dict(zip(self.layout.stokes_axis, verdicts, strict=True))
        return figures

    def _fold(self, fold: int, beside: Path) -> list[Vector]:
        with casa_log():
            log.info("Cross-check: round %d of %d.", fold + 1, len(self.antennas))
        try:
            scratch = tempfile.TemporaryDirectory(prefix=".crosscheck-", dir=beside)
        except OSError as error:
            raise DataError(f"crosscheck: {beside} cannot be written: {error.strerror}.") from error
        with scratch as folder:
            ours, theirs = (f"{folder}/{name}" for name in ("thyperairi", "tclean"))
            call(self.ours | {"antenna": self.antennas[fold], "imagename": ours})
            run_tclean(self.theirs | {"antenna": self.antennas[fold], "imagename": theirs})
            # Each model is predicted with the w-term only if it was fitted with it.
            curved = self.theirs.get("gridder", "standard") not in _WITHOUT_W
            models = {ours: self.layout.use_w, theirs: curved}
            where = fold, Path(folder), threads_per_rank(Serial(), self.ours["nthreads"])
            with casa_log():
                return [
                    HiddenData(self.layout.for_stokes(name), self.baselines, *where).squares(models)
                    for name in self.layout.stokes_axis
                ]


def _tclean_parameters(
    run: FinishedRun, tcleanname: str, changes: Mapping[str, Any]
) -> dict[str, Any]:
    check_tclean_names(changes)
    matching, record = matching_parameters(run), tclean_record(tcleanname)
    if tcleanname and not record:
        raise ParameterError(
            "crosscheck must run tclean again, and does not know how tcleanname was made. Leave "
            "tcleanname out and give its parameters as keywords, such as niter=50000."
        )
    parameters: dict[str, Any] = record["parameters"] if record else matching | dict(changes)
    unlike = [n for n in _MUST_MATCH if as_list(parameters.get(n)) != as_list(matching.get(n))]
    if len({p.get("gridder") in MOSAIC_GRIDDERS for p in (parameters, matching)}) > 1:
        unlike.append("gridder")
    if unlike:
        raise ParameterError(
            f"crosscheck needs tclean to have thyperairi's {', '.join(unlike)}. Leave that out."
        )
    return parameters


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
    """Return the half width of the log ratio's confidence interval, or NaN if there is none.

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
    rest = rest[(rest > _LEAST_REMAINDER).all(axis=1)]
    return float(np.square(np.log(rest[:, 0] / rest[:, 1])).sum()) if len(rest) > 1 else math.nan
