"""The recipe of the three default networks, which `casa-hyperairi train --built-in` follows."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from casa_hyperairi.training.export import export_weights
from casa_hyperairi.training.plan import TrainingPlan
from casa_hyperairi.training.trainer import Trainer, log

START = Path(__file__).with_name("start.safetensors")
"""Weights to begin with, which save some 17,000 steps. They never saw a flat disk."""
RECIPE = {
    "airi": TrainingPlan(channels=1, l1_steps=0, iteration_steps=4500, pool=96, learning_rate=8e-4),
    "hyperairi": TrainingPlan(
        l1_steps=0, iteration_steps=5000, batch=3, pool=48, learning_rate=3e-4, seed=1
    ),
    "signed": TrainingPlan(
        "signed", 1, l1_steps=0, iteration_steps=2500, batch=4, pool=32, learning_rate=4e-4, seed=2
    ),
}


def last_stage(plan: TrainingPlan) -> TrainingPlan:
    """Return a short stage that clears the haze which the long one leaves on empty sky."""
    steps, seed = math.ceil(plan.iteration_steps / 6), plan.seed + 10
    # A plane with neighbours is surer of faint emission, and more caution would cost it some.
    caution = 3.0 if plan.channels == 1 else 2.0
    return replace(plan, iteration_steps=steps, learning_rate=1.5e-4, seed=seed, caution=caution)


def train_built_in(folder: Path, recipe: Mapping[str, TrainingPlan] = RECIPE) -> None:
    """Write each network's weights and ONNX graph into `folder`, or go on with that."""
    for name, plan in recipe.items():
        draft, weights = (folder / f"{name}{end}.safetensors" for end in ("-draft", ""))
        log.info("Training %s", weights)
        Trainer(plan, draft, START).train()
        Trainer(last_stage(plan), weights, draft).train()
        export_weights(weights)
