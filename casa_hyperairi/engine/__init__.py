"""Arrays in, arrays out. Nothing here imports CASA or an MPI library.

`reconstruct` images visibilities that are held in NumPy arrays, and `Operator` is the measurement
operator that it inverts. The names of `__all__` are public, and each is loaded on its first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from casa_hyperairi.engine.image.grid import Grid
    from casa_hyperairi.engine.image.operator import Operator
    from casa_hyperairi.engine.imaging.reconstruct import reconstruct
    from casa_hyperairi.engine.imaging.reconstruction import Reconstruction
    from casa_hyperairi.engine.solver.safeguards.roster import SAFEGUARDS

__all__ = ["SAFEGUARDS", "Grid", "Operator", "Reconstruction", "reconstruct"]

_MODULES = {
    "SAFEGUARDS": "solver.safeguards.roster",
    "Grid": "image.grid",
    "Operator": "image.operator",
    "Reconstruction": "imaging.reconstruction",
    "reconstruct": "imaging.reconstruct",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
