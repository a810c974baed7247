"""Numbers with units, as CASA reads them."""

import math
import re
from typing import Any

from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.errors import ParameterError


def measure(name: str, value: Any, unit: str, default_unit: str | None = None) -> float:
    """Return parameter `name` in `unit`. A bare number is in `default_unit`, or else in `unit`."""
    converted = convert(value, unit, default_unit or unit)
    if converted is None:
        example = f"'1{default_unit or unit}'"
        raise ParameterError(f"{name}={value!r} is not a quantity of the same kind as {example}.")
    return converted


def positive(name: str, value: Any, unit: str, default_unit: str | None = None) -> float:
    """Return `measure(...)` if it is above zero."""
    converted = measure(name, value, unit, default_unit)
    if converted <= 0:
        raise ParameterError(f"{name}={value!r} must be above zero.")
    return converted


def convert(value: Any, unit: str, default_unit: str) -> float | None:
    """Return a number, a string or a record of the quanta tool in `unit`, or None."""
    quanta = load_casatools().quanta()
    if not isinstance(value, dict):
        value = str(value).strip()
        # CASA would read a unit by itself as one of it.
        if not re.match(r"[-+.\d]", value):
            return None
    if not quanta.isquantity(value):
        return None
    quantity = quanta.quantity(value)
    quantity["unit"] = quantity["unit"] or default_unit
    if not quanta.compare(quantity, f"1{unit}"):
        return None
    converted = float(quanta.convert(quantity, unit)["value"])
    return converted if math.isfinite(converted) else None
