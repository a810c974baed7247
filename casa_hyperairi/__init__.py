"""HyperAIRI wideband imaging as a CASA task."""

import importlib
from typing import TYPE_CHECKING, Any

from casa_hyperairi.casa.setup import data_path
from casa_hyperairi.errors import DataError, HyperAiriError, ParameterError
from casa_hyperairi.task.call.wrapper import thyperairi
from casa_hyperairi.version import __version__

if TYPE_CHECKING:
    from casa_hyperairi.analysis.measure import measure
    from casa_hyperairi.analysis.nulltest import nulltest
    from casa_hyperairi.casa.images.fits import export_fits
    from casa_hyperairi.comparison.compare import compare

__all__ = [
    "DataError",
    "HyperAiriError",
    "ParameterError",
    "__version__",
    "compare",
    "data_path",
    "export_fits",
    "measure",
    "nulltest",
    "thyperairi",
]

_LATER = {
    "compare": "comparison.compare",
    "export_fits": "casa.images.fits",
    "measure": "analysis.measure",
    "nulltest": "analysis.nulltest",
}
"""Imaging should not wait for the libraries that these load."""


def __getattr__(name: str) -> Any:
    if name in _LATER:
        return getattr(importlib.import_module(f"{__name__}.{_LATER[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
