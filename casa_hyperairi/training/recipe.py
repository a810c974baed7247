"""The recipe of the three default networks, which `casa-hyperairi train --built-in` follows."""

from collections.abc import Mapping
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


def train_built_in(folder: Path, recipe: Mapping[str, TrainingPlan] = RECIPE) -> None:
    """Write each network's weights and ONNX graph into `folder`, or go on with that."""
    for name, plan in recipe.items():
        weights = folder / f"{name}.safetensors"
        log.info("Training %s", weights)
        Trainer(plan, weights, START).train()
        export_weights(weights)
