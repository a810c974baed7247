"""Bringing the solver's state from an older checkpoint to the present layout."""

from dataclasses import replace

from casa_hyperairi.engine.priors.prior import State


def migrated(stored: State) -> State:
    """Give each safeguard of a state of format 1 or 2 its own key."""
    if "course" not in stored.scalars:
        return stored
    scalars = dict(stored.scalars)
    record, level = dict(scalars.pop("course")), dict(scalars["level"])
    del level["anneals"]
    safeguards = {
        "divergence": scalars.pop("watch") | {"retreats": record.pop("retreats")},
        "noise_floor": {"probed": level.pop("probed")},
        "tether": {"tethered": record.pop("tethered")},
        "overshoot": scalars.pop("restraint", {}),
    }
    present = {"record": record, "level": level, "safeguards": safeguards}
    return replace(stored, scalars=scalars | present)
