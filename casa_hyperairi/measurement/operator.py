"""The released name of `casa_hyperairi.engine.image.operator`."""

from casa_hyperairi.engine.image.operator import LIGHT_SPEED, Operator

__all__ = ["LIGHT_SPEED", "Operator"]
