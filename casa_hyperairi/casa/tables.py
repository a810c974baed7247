"""Opening MeasurementSets for reading: never waiting on a lock, and always closing."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.errors import DataError, HyperAiriError


@contextmanager
def open_table(vis: Path, subtable: str = "") -> Iterator[Any]:
    """Yield a table tool. What CASA raises while it is open comes out as a DataError.

    Tools that open the same table meanwhile share it, and so they take no lock either.
    """
    _check_folder(vis)
    with reading(vis), closing(_open(str(vis.resolve()))) as table:
        if not subtable:
            yield table
            return
        with closing(_open(table.getkeyword(subtable).removeprefix("Table: "))) as inner:
            yield inner


@contextmanager
def unlocked(vis: Path) -> Iterator[None]:
    """Keep CASA's imager, which asks for locks of its own, from waiting on them."""
    name = str(vis.resolve())
    # The option would also hold for whoever else has the table open in this process.
    with reading(vis), closing(_open(name, "default" if is_open_here(name) else "usernoread")):
        yield


@contextmanager
def open_ms(vis: Path) -> Iterator[Any]:
    """Yield an ms tool."""
    tool = load_casatools().ms()
    with open_table(vis):
        try:
            tool.open(str(vis.resolve()))
            yield tool
        finally:
            tool.close()


def open_rows(table: Any, rows: NDArray[np.int64]) -> closing[Any]:
    """Return a table tool for some of a table's rows, as a context."""
    return closing(table.selectrows(rows))


@contextmanager
def reading(vis: Path) -> Iterator[None]:
    """Turn CASA's errors into ones that name the MeasurementSet and the cause."""
    try:
        yield
    except HyperAiriError:
        raise
    except RuntimeError as error:
        if "dysco" in str(error).lower():
            raise DataError(
                f"vis: {vis} is compressed with Dysco, which CASA cannot read. Decompress it "
                "first, for example with `DP3 msin=IN.ms msout=OUT.ms steps=[]`."
            ) from error
        raise DataError(
            f"vis: {vis} is damaged or is not a MeasurementSet. CASA says: {error}"
        ) from error


def is_open_here(path: Path | str) -> bool:
    """Tell whether any tool of this process has the table open."""
    return str(path) in load_casatools().table().showcache(False)


def _open(name: str, locking: str = "autonoread") -> Any:
    return load_casatools().table(name, lockoptions={"option": locking})


def _check_folder(vis: Path) -> None:
    if not os.path.exists(vis):  # noqa: PTH110 - Path.exists raises in a folder that is barred
        raise DataError(f"vis: the MeasurementSet {vis} does not exist. Check its path.")
    if not os.access(vis, os.R_OK | os.X_OK * vis.is_dir()):
        raise DataError(f"vis: there is no permission to read {vis}.")
    if not (vis / "table.dat").is_file():
        remedy = (
            "Import it with importuvfits, or unpack it." if vis.is_file() else "Check its path."
        )
        raise DataError(f"vis: {vis} is not a MeasurementSet. {remedy}")
