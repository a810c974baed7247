"""The depth that a run chose, and why, in words."""

from dataclasses import asdict
from typing import Any

from casa_hyperairi.engine.solver.outcome import Validation


def depth_summary(validation: Validation | None) -> dict[str, Any] | None:
    """Return the figures as plain values, with a `reason`."""
    return asdict(validation) | {"reason": _reason(validation)} if validation else None


def level_text(levels: list[float]) -> str:
    highest = max(levels)
    return f"up to {highest:.3g} times the thermal level" if highest > 1 else "the thermal level"


def _reason(found: Validation) -> str:
    errors = f"The data hold errors of {found.excess:.2g} times their thermal noise"
    level = level_text(found.level)
    if found.basis == "thermal":
        return (
            "The residual visibilities are thermal noise, and the model is too small to have "
            "absorbed other errors, so it went down to the thermal level."
        )
    if found.basis == "earlier":
        return f"The checkpoint of an earlier release had set {level}."
    if found.basis == "residual":
        return f"{errors}. There are too few baselines to hide any, so the residual set {level}."
    sign = " A sky that may be negative predicted them no better." if found.positive else ""
    return (
        f"{errors}, so {found.hidden} baselines were hidden from trial fits. No deeper model "
        f"predicted them clearly better than that at {level}, which was then used for all the "
        f"data.{sign}"
    )
