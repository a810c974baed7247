"""`casa-hyperairi image key=value ...`: the task, from a shell."""

import argparse
import ast
import difflib
import inspect
from contextlib import suppress
from typing import Any

from casa_hyperairi.casa.ms.request import SELECTION
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.task.call.parameters import PARAMETERS
from casa_hyperairi.task.call.wrapper import thyperairi

_SYNTAX = """\
Run thyperairi. A value is written as in Python, and strings need no quotes:

  casa-hyperairi image vis=[A.ms,C.ms] imagename=out imsize=512 cell=0.3arcsec pbcor=True
"""
_TEXT = (*SELECTION, "vis", "imagename", "startmodel", "mask", "shelf", "vptable")
"""Their values stay text even when they look like numbers, as spw=0 and imagename=007 do."""
_WITH_COMMAS = (*_TEXT, "phasecenter", "alpha")
"""A comma in these is part of the value, unless brackets make it a list."""


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="casa-hyperairi image",
        description=_SYNTAX,
        epilog=inspect.getdoc(thyperairi),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parameters", nargs="+", metavar="key=value")
    summary = thyperairi(**parse_assignments(parser.parse_args(argv).parameters))
    print(f"{summary['iterations']} iterations, stopped by: {summary['stop_reason']}")
    for path in summary["products"].values():
        print(path)
    return 0


def parse_assignments(assignments: list[str]) -> dict[str, Any]:
    """Turn a shell's key=value words into the task's arguments."""
    arguments: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise ParameterError(f"{assignment!r} must have the form key=value, without spaces.")
        if name not in PARAMETERS:
            close = difflib.get_close_matches(name.lstrip("-"), PARAMETERS, 1)
            hint = f"Did you mean {close[0]}?" if close else "--help lists them."
            raise ParameterError(f"{name!r} is not a parameter. {hint}")
        if name in arguments:
            raise ParameterError(f"{name} is given twice.")
        arguments[name] = _value(name, text)
    return arguments


def _value(name: str, text: str) -> Any:
    with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        value = ast.literal_eval(text)
        if isinstance(value, str):
            return value
        if isinstance(value, list | dict) and name not in _TEXT:
            return value
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            return value
    bracketed = text.startswith("[") and text.endswith("]")
    if bracketed or ("," in text and name not in _WITH_COMMAS):
        return [_scalar(name, item.strip()) for item in _split(text[1:-1] if bracketed else text)]
    return _scalar(name, text)


def _split(text: str) -> list[str]:
    """Split at the commas that are outside brackets, so that a region stays in one piece."""
    items, depth = [""], 0
    for letter in text:
        depth += (letter == "[") - (letter == "]")
        if letter == "," and not depth:
            items.append("")
        else:
            items[-1] += letter
    return items


def _scalar(name: str, text: str) -> Any:
    if name in _TEXT:
        return text
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text
