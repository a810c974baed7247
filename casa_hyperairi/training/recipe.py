"""The recipe of the three default networks, which `casa-hyperairi train --built-in` follows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from casa_hyperairi.training.plan import TrainingPlan
from casa_hyperairi.training.trainer import Trainer, log

START = Path(__file__).with_name("start.safetensors")
"""Three-plane weights to begin with, which save some 17,000 steps. They never saw a flat disk."""
_PLAIN = TrainingPlan(channels=1, l1_steps=0, iteration_steps=4500, pool=96, learning_rate=8e-4)
_SIGNED = replace(
    _PLAIN, architecture="signed", iteration_steps=2500, batch=4, pool=32, learning_rate=4e-4
)
_CLEARING: dict[str, Any] = {"learning_rate": 1.5e-4, "caution": 3.0}
RECIPE = {
    "airi": (
        _PLAIN,
        replace(_PLAIN, iteration_steps=750, seed=10, **_CLEARING),
        replace(_PLAIN, iteration_steps=750, seed=20, learning_rate=2e-4, caution=4.0, thrift=1.5),
    ),
    "signed": (
        replace(_SIGNED, seed=2),
        replace(_SIGNED, iteration_steps=417, seed=12, **_CLEARING),
    ),
    "hyperairi": (
        TrainingPlan(
            l1_steps=0,
            iteration_steps=500,
            batch=3,
            pool=32,
            learning_rate=1e-5,
            seed=1,
            caution=0.4,
        ),
    ),
}
"""The stages of each. A second one clears the haze that a long one leaves on empty sky, and a third
the broad flux that no baseline measures. `START` suits three planes already, and a long stage makes
it no better on disks and worse on points."""


def train_built_in(folder: Path, recipe: Mapping[str, Sequence[TrainingPlan]] = RECIPE) -> None:
    """Write each network's weights into `folder`, or go on with that."""
    for name, stages in recipe.items():
        weights = START
        drafts = ["-draft", *(f"-draft-{number}" for number in range(2, len(stages)))]
        for plan, ending in zip(stages, [*drafts[: len(stages) - 1], ""], strict=True):
            weights, initial = folder / f"{name}{ending}.safetensors", weights
            log.info("Training %s", weights)
            Trainer(plan, weights, initial).train()
