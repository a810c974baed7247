"""HyperAIRI wideband imaging as a CASA task."""

from typing import TYPE_CHECKING, Any

from casa_hyperairi.casa.setup import data_path
from casa_hyperairi.errors import DataError, HyperAiriError, ParameterError
from casa_hyperairi.task.wrapper import thyperairi
from casa_hyperairi.version import __version__

if TYPE_CHECKING:
    from casa_hyperairi.report.compare import compare

__all__ = [
    "DataError",
    "HyperAiriError",
    "ParameterError",
    "__version__",
    "compare",
    "data_path",
    "thyperairi",
]


def __getattr__(name: str) -> Any:
    # Imaging should not wait for the plotting libraries that `compare` loads.
    if name == "compare":
        from casa_hyperairi.report.compare import compare

        return compare
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
