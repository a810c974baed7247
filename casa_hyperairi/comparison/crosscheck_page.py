"""The cross-check's figures as words, rows of a table and pictures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, StrMethodFormatter

from casa_hyperairi.report import plots
from casa_hyperairi.report.page import Picture

_SIDES = {"thyperairi": "o", "tclean": "s"}


def findings(figures: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each Stokes parameter, or none if there was no cross-check."""
    sentences = []
    for label, check in _checks(figures).items():
        who = "Neither model is shown to predict"
        if check["better"] != "neither":
            who = f"{check['better']}'s model predicts"
        sentences.append(
            f"{label}{who} the {check['baselines']} hidden baselines better: thyperairi's misfit "
            f"is {_ratio_text(check)} times tclean's (95% interval in brackets)."
        )
    return sentences


def crosscheck_rows(figures: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Return a label, thyperairi's misfit and tclean's, for each Stokes parameter."""
    return [
        (f"{label}Misfit to hidden data (noise: 1)", *(f"{check[side]:.5g}" for side in _SIDES))
        for label, check in _checks(figures).items()
    ]


def length_rows(figures: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Return each range's lengths, count of baselines, two misfits, their ratio and the winner."""
    short = EngFormatter(places=1, sep="")
    return [
        (
            label + " to ".join(map(short, part["lengths"])),
            str(part["baselines"]),
            *(f"{part[side]:.5g}" for side in _SIDES),
            _ratio_text(part),
            part["better"],
        )
        for label, check in _checks(figures).items()
        for part in check["by_length"]
        if part["baselines"]
    ]


def crosscheck_pictures(figures: Mapping[str, Any]) -> list[Picture]:
    pictures = []
    for label, check in _checks(figures).items():
        if not check["ratio"] > 0:
            continue
        figure, (left, right) = plots.pair()
        _misfits(left, check["by_baseline"])
        _ratios(right, check)
        for axes in (left, right):
            axes.set(xscale="log", xlabel="Baseline (wavelengths)")
            plots.label_log_axis(axes.xaxis, EngFormatter(sep=""))
            low, high = axes.get_ylim()
            if low <= 0 or high > 4 * low:
                axes.set_yscale("log")
                plots.label_log_axis(axes.yaxis, StrMethodFormatter("{x:g}"))
            plots.legend(axes)
        caption = (
            f"{label}Both tasks imaged the data again without these baselines. Left: the mean "
            "square of data minus model on each, over that of the noise. Right: thyperairi's "
            "misfit over tclean's, so below 1 thyperairi predicts better."
        )
        pictures.append(Picture.of(figure, caption))
    return pictures


def _checks(figures: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    if not (check := figures.get("crosscheck")):
        return {}
    return {f"{name}: ": part for name, part in check.get("by_stokes", {}).items()} or {"": check}


def _ratio_text(check: Mapping[str, Any]) -> str:
    """Give enough digits to tell the ends of the interval apart."""
    low, high = check["interval"]
    if not high > low:
        return f"{check['ratio']:.3g}"
    digits = int(np.clip(2 - np.log10(1 - low / high), 2, 6) + 0.5)
    texts = (f"{value:#.{digits}g}".rstrip(".") for value in (check["ratio"], low, high))
    return "{} ({} to {})".format(*texts)


def _misfits(axes: Axes, each: Mapping[str, Any]) -> None:
    for side, marker in _SIDES.items():
        axes.plot(each["length"], each[side], marker, markersize=4, alpha=0.8, label=side)
    axes.axhline(1, color="0.4", linestyle="--", linewidth=1, label="noise alone")
    axes.set(title="Misfit on each hidden baseline", ylabel="Misfit")


def _ratios(axes: Axes, check: Mapping[str, Any]) -> None:
    each, parts = check["by_baseline"], check["by_length"]
    ratios = np.divide(each["thyperairi"], each["tclean"])
    axes.plot(each["length"], ratios, ".", color="0.6", label="one baseline")
    ends, bounds = (np.array([part[key] for part in parts]).T for key in ("lengths", "interval"))
    middle, ratio = np.sqrt(ends.prod(axis=0)), np.array([part["ratio"] for part in parts])
    label = "a range of lengths, with its 95% interval"
    axes.errorbar(middle, ratio, abs(bounds - ratio), abs(ends - middle), "ko", label=label)
    axes.axhline(1, color="0.4", linestyle="--", linewidth=1)
    axes.set(title="thyperairi / tclean", ylabel="Ratio of the misfits")
