"""Opening MeasurementSets for reading: never waiting on a lock, and always closing."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.errors import DataError, HyperAiriError

ROWS_PER_BLOCK = 2**18


@contextmanager
def open_table(vis: Path, subtable: str = "") -> Iterator[Any]:
    """Yield a table tool. What CASA raises while it is open comes out as a DataError."""
    _check_folder(vis)
    with reading(vis), closing(_open(vis)) as table:
        if not subtable:
            yield table
            return
        with closing(_open(table.getkeyword(subtable).removeprefix("Table: "))) as inner:
            yield inner


@contextmanager
def open_ms(vis: Path) -> Iterator[Any]:
    """Yield an ms tool."""
    with open_table(vis) as table, ExitStack() as stack:
        # The tool shares the tables that are open already, and with them their way of locking.
        for value in table.getkeywords().values():
            name = value.removeprefix("Table: ") if isinstance(value, str) else ""
            if name and name != value and Path(name, "table.dat").exists():
                stack.enter_context(closing(_open(name)))
        tool = stack.enter_context(closing(load_casatools().ms()))
        tool.open(name_in_use(vis))
        yield tool


@contextmanager
def unlocked(vis: Path) -> Iterator[Path]:
    """Yield a view of a table with lock files of its own, for a tool that insists on locking."""
    vis = vis.resolve()
    if is_open_here(vis) or not is_self_contained(vis):
        yield Path(name_in_use(vis))
        return
    with tempfile.TemporaryDirectory() as folder:
        _mirror(vis, Path(folder, vis.name))
        yield Path(folder, vis.name)


def member_tables(vis: Path) -> list[Path]:
    """Return the tables that hold the rows: `vis` itself, or the members of a Multi-MS."""
    with open_ms(vis) as tool:
        return [Path(name).resolve() for name in tool.getreferencedtables() or [vis]]


def is_self_contained(vis: Path) -> bool:
    """Tell whether the rows are in the table's own folder, and not references to another's."""
    return all(member.is_relative_to(vis.resolve()) for member in member_tables(vis))


def open_rows(table: Any, rows: NDArray[np.int64]) -> closing[Any]:
    """Return a table tool for some of a table's rows, as a context."""
    return closing(table.selectrows(rows.astype(np.int64, copy=False)))


def in_blocks(
    table: Any, names: Sequence[str], rows: NDArray[Any]
) -> Iterator[tuple[NDArray[Any], ...]]:
    """Yield some rows' values in these columns, a block at a time, so that memory stays small."""
    for first in range(0, len(rows), ROWS_PER_BLOCK):
        with open_rows(table, rows[first : first + ROWS_PER_BLOCK]) as block:
            yield tuple(block.getcol(name) for name in names)


def distinct(table: Any, names: Sequence[str], rows: NDArray[Any]) -> NDArray[Any]:
    """Return the values that some rows have in any of these columns, rising."""
    found = [np.unique(values) for block in in_blocks(table, names, rows) for values in block]
    return np.unique(np.concatenate(found))


def limit_tile_caches(table: Any) -> None:
    """Cache a few layers of tiles. For a slice of channels casacore would keep the whole column."""
    for manager in table.getdminfo().values():
        layers = [
            cube["BucketSize"] * np.ceil(cube["CubeShape"] / cube["TileShape"])[:-1].prod()
            for cube in manager["SPEC"].get("HYPERCUBES", {}).values()
        ]
        if layers:
            # The tool calls this argument nbytes, but casacore reads it as MiB.
            mebibytes = max(8, int(3 * max(layers)) // 2**20 + 1)
            table.setmaxcachesize(manager["COLUMNS"][0], mebibytes)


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


def open_tables() -> list[Path]:
    """Return the tables, images among them, that this process holds open."""
    with closing(load_casatools().table()) as tool:
        # A tool without a table would say so in the log each time.
        tool.create("", {"none": {"valueType": "int"}}, memtype="memory")
        return [Path(name) for name in tool.showcache(False)]


def is_open_here(path: Path | str) -> bool:
    """Tell whether any tool of this process has the table open, under whatever name."""
    return any(_is_same(name, path) for name in open_tables())


def name_in_use(path: Path | str) -> str:
    """Return the name by which this process has a table or its parts open, or else its real one.

    casacore knows a table by its name alone. Under a second name, as through a symbolic link, it
    would open it twice, and neither copy would see the other's changes or respect its locks.
    """
    tables = open_tables()
    names = dict.fromkeys([*tables, *(folder for table in tables for folder in table.parents)])
    return str(next((name for name in names if _is_same(name, path)), Path(path).resolve()))


def _is_same(first: Path, second: Path | str) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return False


def _mirror(folder: Path, view: Path) -> None:
    view.mkdir()
    for entry in folder.iterdir():
        if entry.name == "table.lock":
            shutil.copyfile(entry, view / entry.name)
        elif entry.is_dir() and not entry.name.startswith("."):
            _mirror(entry, view / entry.name)
        else:
            (view / entry.name).symlink_to(entry)


def _open(path: Path | str) -> Any:
    # The constructor could open it too, but it would swallow errors.
    table = load_casatools().table()
    table.open(name_in_use(path), {"option": "autonoread"})
    return table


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
