"""One parameter of the task, and the values it takes."""

import math
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from casa_hyperairi.errors import ParameterError

_TYPE_NAMES = {
    "bool": "True or False",
    "int": "a whole number",
    "double": "a number",
    "string": "a string",
    "path": "a path",
    "intVec": "a list of whole numbers",
    "doubleVec": "a list of numbers",
    "stringVec": "a list of strings",
    "pathVec": "a list of paths",
    "any": "a number, a string or a quantity",
}
_DEEPEST = 8
"""Of lists and dictionaries within one another. A list of CASA's measures has three levels."""


@dataclass(frozen=True)
class Parameter:
    """An entry of xml/thyperairi.xml."""

    name: str
    types: tuple[str, ...]
    """CASA's names of the types that it takes."""
    default: Any
    title: str
    description: str
    choices: tuple[str, ...] = ()
    minimum: float = -math.inf
    maximum: float = math.inf
    shown_when: tuple[tuple[str, bool, Any], ...] | None = None
    """For a sub-parameter: each (parent, whether it must equal, value) under which inp shows it."""

    def checked(self, given: Any) -> Any:
        """Return the value in JSON's types, or raise an error that says what is allowed."""
        if _is_nested(given, _DEEPEST):
            raise ParameterError(
                f"{self.name} has lists within lists. Give one value, or one list."
            )
        value = self._typed(plain(self.default if given is None else given))
        if self.choices and value not in self.choices:
            raise ParameterError(
                f"{self.name}={value!r} is not supported. "
                f"Choose from {', '.join(map(repr, self.choices))}."
            )
        if isinstance(value, int | float) and not self.minimum <= value <= self.maximum:
            limits = [("at least", self.minimum), ("at most", self.maximum)]
            allowed = " and ".join(f"{text} {x:.10g}" for text, x in limits if math.isfinite(x))
            raise ParameterError(f"{self.name}={value!r} must be {allowed}.")
        return value

    def _typed(self, value: Any) -> Any:
        for kind in self.types:
            try:
                return _convert(value, kind)
            except TypeError:
                continue
        allowed = " or ".join(_TYPE_NAMES[kind] for kind in self.types)
        raise ParameterError(f"{self.name}={value!r} must be {allowed}.")


def plain(value: Any) -> Any:
    """Turn paths, tuples and NumPy's types into strings, lists and Python's numbers."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "unit") and hasattr(value, "value") and getattr(value, "isscalar", False):
        return f"{value.value}{value.unit}".replace(" ", "")
    if hasattr(value, "tolist") and not hasattr(value, "unit"):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, Mapping) and set(value) == {"value", "unit"}:
        return f"{value['value']}{value['unit']}"
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return value


def _is_nested(value: Any, levels: int) -> bool:
    """Tell whether lists or dictionaries lie within one another more than `levels` deep."""
    items = list(value.values()) if isinstance(value, Mapping) else value
    if not isinstance(items, list | tuple):
        return False
    return not levels or any(_is_nested(item, levels - 1) for item in items)


def _convert(value: Any, kind: str) -> Any:
    if kind.endswith("Vec"):
        items = value if isinstance(value, list) else [value] * (value != "")
        return [_convert(item, kind.removesuffix("Vec")) for item in items]
    number = isinstance(value, int | float) and not isinstance(value, bool)
    number = number and abs(value) <= sys.float_info.max
    if kind == "bool" and isinstance(value, int) and value in (0, 1):
        return bool(value)
    if kind == "int" and number and value == int(value):
        return int(value)
    if kind == "double" and number:
        return float(value)
    if kind in ("string", "path") and isinstance(value, str) and "\0" not in value:
        return value
    if kind == "any" and (number or isinstance(value, str | list | dict)):
        return value
    raise TypeError(kind)
