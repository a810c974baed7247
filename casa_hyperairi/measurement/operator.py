"""The released name of `casa_hyperairi.engine.measurement.operator`."""

from casa_hyperairi.engine.measurement.operator import LIGHT_SPEED, Operator

__all__ = ["LIGHT_SPEED", "Operator"]
