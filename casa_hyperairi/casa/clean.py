"""Running tclean, to compare with."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.errors import HyperAiriError, ParameterError


def check_tclean_names(parameters: Mapping[str, Any]) -> None:
    """Raise unless tclean has parameters of all these names."""
    unknown = set(parameters) - set(inspect.signature(_tclean()).parameters)
    if unknown:
        raise ParameterError(f"tclean has no parameter {', '.join(sorted(unknown))}.")


def run_tclean(parameters: Mapping[str, Any]) -> str:
    """Run tclean, and return why it stopped."""
    try:
        outcome = _tclean()(**parameters)
    except (RuntimeError, AssertionError, ValueError) as error:
        raise HyperAiriError(
            f"tclean failed: {error} Give it other parameters, or run it yourself and pass its "
            "imagename as tcleanname."
        ) from error
    return str(outcome.get("stopDescription", "")) if isinstance(outcome, dict) else ""


def _tclean() -> Any:
    load_casatools()
    return importlib.import_module("casatasks").tclean
