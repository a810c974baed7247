"""The checks on what a caller passes. Each error names the argument and the remedy."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.errors import ParameterError

_SMALLEST_SIDE = 4
MOST_THREADS = 2048
"""The task's limit too: several times the cores of the largest hosts."""


def numbers(name: str, value: Any, unit: str = "", kinds: str = "biuf") -> NDArray[Any]:
    """Return an array of one of NumPy's `kinds`. An astropy Quantity is converted to `unit`."""
    try:
        array = np.asarray(value.to_value(unit) if unit and hasattr(value, "to_value") else value)
    except (TypeError, ValueError) as error:
        raise ParameterError(f"{name} cannot be read as an array of numbers: {error}") from error
    if array.dtype.kind not in kinds:
        wanted = "complex" if "c" in kinds else "real"
        given = repr(value) if array.size == 1 else f"an array of {array.dtype}"
        raise ParameterError(f"{name} must hold {wanted} numbers, not {given}.")
    return array


def require_shape(name: str, array: NDArray[Any], shape: tuple[int, ...], meaning: str) -> None:
    if array.shape != shape:
        hint = " Transpose it." if array.shape[::-1] == shape else ""
        raise ParameterError(
            f"{name} has the shape {array.shape}, and must be {meaning} = {shape}.{hint}"
        )


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ParameterError(f"{name}={value!r} must be a whole number, at least {least}.")
    if int(value) > most:
        raise ParameterError(f"{name}={value!r} must be at most {most}.")
    return int(value)


def optional_count(name: str, value: Any, least: int) -> int | None:
    """Return None for None, and for the task's -1."""
    automatic = value is None or (isinstance(value, Integral) and value == -1)
    return None if automatic else whole(name, value, least)


def real(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ParameterError(f"{name}={value!r} must be a finite number.")
    if not least <= float(value) <= most:
        limits = f"at least {least:g}" if most == math.inf else f"between {least:g} and {most:g}"
        raise ParameterError(f"{name}={value!r} must be {limits}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if real(name, value) <= 0:
        raise ParameterError(f"{name}={value!r} must be above 0.")
    return float(value)


def choice(name: str, value: Any, options: Sequence[Any]) -> Any:
    """Return the option that `value` equals, so that NumPy's True becomes Python's."""
    if np.ndim(value) or value not in options:
        raise ParameterError(f"{name}={value!r} must be one of {', '.join(map(repr, options))}.")
    return options[options.index(value)]


def pixel_grid(imsize: Any, cell: Any) -> Grid:
    """Return the grid of one size or two, and one cell or two in radians."""
    sides, cells = numbers("imsize", imsize).ravel(), numbers("cell", cell, "rad").ravel()
    for name, values in (("imsize", sides), ("cell", cells)):
        if len(values) not in (1, 2):
            raise ParameterError(f"{name} must be one number or two, not {len(values)}.")
    nx, ny = (whole("imsize", side, _SMALLEST_SIDE) for side in sides[[0, -1]].tolist())
    dx, dy = (positive("cell", side) for side in cells[[0, -1]].tolist())
    grid = Grid((nx, ny), (dx, dy))
    if grid.radius >= 1:
        raise ParameterError(
            f"cell={cell!r} puts the corners of {nx} x {ny} pixels beyond the horizon. "
            "It is in radians, and an arcsecond is 4.848e-6."
        )
    return grid
