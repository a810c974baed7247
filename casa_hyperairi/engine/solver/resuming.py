"""A round and its problem as a checkpoint holds them, in this format and earlier ones."""

import logging
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.calibration.light_curve import LightCurve
from casa_hyperairi.engine.data.averaging import OutOfReach
from casa_hyperairi.engine.data.flags import Flags
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.priors.prior import State
from casa_hyperairi.engine.solver.checkpoint import Checkpoint
from casa_hyperairi.engine.solver.outcome import Validation
from casa_hyperairi.engine.solver.problem import Given, Problem
from casa_hyperairi.engine.solver.run import Run

log = logging.getLogger(__name__)

_PLAIN = ("widened", "evened", "confined", "retreats", "convex", "polish", "descents")
"""The fields of a problem that JSON holds as they are."""
_JUDGED_AFTER = 8
"""Iterations after annealing by which a run of format 3 had chosen its final level."""
_CORRECTIONS: dict[str, Any] = {"Gains": Gains, "LightCurve": LightCurve}


def stored_with(run: Run, revisions: list[str]) -> State:
    """Return the state of a round, with what its problem cannot be made again without."""
    problem, state = run.problem, run.stored()
    correction = problem.correction
    sources = problem.sources.stored("first")
    state.planes |= sources.planes
    state.shared |= sources.shared
    if isinstance(problem.constraint.signed, np.ndarray):
        state.planes["first_signed"] = problem.constraint.signed
    if problem.confined:
        state.planes["first_support"] = np.asarray(problem.constraint.support)
    state.scalars["problem"] = {
        "inset": None if problem.window.whole else asdict(problem.window),
        "flags": problem.flags.stored(),
        "wavered": problem.wavered,
        "validation": problem.validation and asdict(problem.validation),
        "correction": correction and [type(correction).__name__, correction.stored()],
        "has_start": problem.start is not None,
        **{name: getattr(problem, name) for name in _PLAIN},
        "revisions": revisions,
        "reach": reach if (reach := problem.given.band.reach) < math.inf else None,
    }
    return state


def resumed(given: Given, checkpoint: Checkpoint | None) -> tuple[Run, list[str]] | None:
    """Return the stored round and the revisions that led to it, if there is one. Collective."""
    if checkpoint is None or (stored := checkpoint.load()) is None:
        return None
    stored = _to_format_4(_to_format_3(stored))
    entry, window = stored.scalars["problem"], Inset.of_all(given.band.shape)
    # Flags name samples by numbers, which depend on the averaging.
    if (reach := entry.get("reach") or given.band.reach) > given.band.reach:
        raise OutOfReach(reach)
    if reach < given.band.reach:
        return None
    if inset := entry["inset"]:
        if not given.band.takes_insets:
            log.info(
                "The checkpoint is of an inset, and this run needs all pixels: starting afresh."
            )
            return None
        window = Inset(tuple(inset["corner"]), tuple(inset["shape"]), given.band.shape)
    kind, fitted = entry["correction"] or ("", None)
    correction = fitted and _CORRECTIONS[kind].restored(fitted)
    views = Flags.restored(entry["flags"]), entry["evened"], correction, entry["descents"]
    problem = Problem.first(given, window, *views)
    start = problem.start if entry["has_start"] else None
    signed = stored.planes.get("first_signed", problem.constraint.signed)
    problem = replace(
        problem,
        constraint=Constraint(
            stored.planes.get("first_support", problem.constraint.support), signed
        ),
        start=stored.planes["anchor"] if entry["polish"] else start,
        sources=problem.sources.restored(stored, "source").restored(stored, "first"),
        validation=entry["validation"] and Validation(**entry["validation"]),
        wavered=entry.get("wavered", False),
        **{name: entry[name] for name in _PLAIN},
    )
    run = Run(problem, problem.prior(), stored)
    log.info("Going on from iteration %d of the checkpoint.", run.state.record.iteration)
    return run, entry["revisions"]


def _to_format_3(stored: State) -> State:
    """Give each safeguard of a state of format 1 or 2 its own key."""
    if "course" not in stored.scalars:
        return stored
    scalars = dict(stored.scalars)
    record, level = dict(scalars.pop("course")), dict(scalars["level"])
    del level["anneals"], level["probed"]
    safeguards = {
        "divergence": scalars.pop("watch") | {"retreats": record.pop("retreats")},
        "tether": {"tethered": record.pop("tethered")},
        "overshoot": scalars.pop("restraint", {}),
    }
    present = {"record": record, "level": level, "safeguards": safeguards}
    return replace(stored, scalars=scalars | present)


def _to_format_4(stored: State) -> State:
    """Gather the problem from where format 3 had it. A level that was raised stays so."""
    if "problem" in stored.scalars:
        return stored
    scalars: dict[str, Any] = dict(stored.scalars)
    record, level, memories = (dict(scalars[name]) for name in ("record", "level", "safeguards"))
    record.pop("restarts", None)
    memories["divergence"] = dict(memories.get("divergence", {}))
    level["floor"] = np.maximum(level["floor"], memories.get("rim", {}).get("floors") or 1).tolist()
    problem = {
        "inset": scalars.get("inset"),
        "flags": Flags().stored(),
        "validation": asdict(Validation(level["floor"], "earlier"))
        if max(level["floor"]) > 1
        else None,
        "correction": None,
        "descents": 0,
        "has_start": True,
        "retreats": memories["divergence"].pop("retreats", 0),
        "widened": bool(scalars.get("inset", {}).get("tries")),
        **dict.fromkeys(("evened", "confined", "convex"), False),
        "polish": "convex_start" in record.get("acted", ()),
        "revisions": [],
    }
    judged = record["ending"] or level["settled"] >= _JUDGED_AFTER
    record["checkups"] = 2 if judged else 0
    present = {"record": record, "level": level, "safeguards": memories, "problem": problem}
    return replace(stored, scalars=scalars | present)
