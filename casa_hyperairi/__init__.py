"""HyperAIRI wideband imaging as a CASA task."""

from typing import TYPE_CHECKING, Any

from casa_hyperairi.casa.setup import data_path
from casa_hyperairi.errors import DataError, HyperAiriError, ParameterError
from casa_hyperairi.task.call.wrapper import thyperairi
from casa_hyperairi.version import __version__

if TYPE_CHECKING:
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
    "thyperairi",
]


def __getattr__(name: str) -> Any:
    # Imaging should not wait for the libraries that these load.
    if name == "compare":
        from casa_hyperairi.comparison.compare import compare

        return compare
    if name == "export_fits":
        from casa_hyperairi.casa.images.fits import export_fits

        return export_fits
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
