"""The released name of `casa_hyperairi.engine.image.grid`."""

from casa_hyperairi.engine.image.grid import Grid

__all__ = ["Grid"]
