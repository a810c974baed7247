"""The released name of `casa_hyperairi.engine.measurement.grid`."""

from casa_hyperairi.engine.measurement.grid import Grid

__all__ = ["Grid"]
