"""Errors as JSON, which is how they pass between processes."""

import sys
import traceback
from typing import Any

from casa_hyperairi.errors import HyperAiriError


def describe_error(error: BaseException, rank: int) -> dict[str, Any]:
    """Return what `rebuild_error` needs to raise the same error in another process."""
    kind = type(error)
    return {
        "rank": rank,
        "kinds": [[base.__module__, base.__name__] for base in kind.__mro__],
        "text": str(error),
        "errno": getattr(error, "errno", None),
        "traceback": "".join(traceback.format_exception(error)),
    }


def rebuild_error(description: dict[str, Any]) -> BaseException:
    """Return the error with its text and its class, or the nearest base class that can be made."""
    error = _nearest_error(description["kinds"], description["text"])
    if isinstance(error, OSError):
        error.errno = description["errno"]
    # A cause is printed first, so the error's own words stay the last that the user sees.
    error.__cause__ = HyperAiriError(f"On rank {description['rank']}:\n{description['traceback']}")
    return error


def _nearest_error(kinds: list[list[str]], text: str) -> BaseException:
    for module, name in kinds:
        kind = getattr(sys.modules.get(module), name, None)
        if isinstance(kind, type) and issubclass(kind, BaseException):
            try:
                return kind(text)
            except (TypeError, ValueError):
                continue
    return HyperAiriError(text)
