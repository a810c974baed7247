"""Changing one column of a MeasurementSet so that a kill or a full disk leaves it whole.

The column is written in a draft: a table that has its own copy of that column's files and links to
all the others. Renaming the draft's files into place then takes no time and no space.
"""

import fcntl
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.casa.tables import is_open_here, open_table

_DRAFT = ".thyperairi-draft"
_DESCRIPTION, _LOCK = "table.dat", "table.lock"
_SECONDS_FOR_A_LOCK = 20
# casacore locks the first byte of its lock file to write, and the second while the table is open.
_WRITING, _OPEN = 0, 1


@contextmanager
def editing(vis: Path, column: str) -> Iterator[Any]:
    """Yield a table tool in which `column` may be added or written.

    A Multi-MS is written in place. So is one that is open elsewhere, since whoever has it open
    would not see its files being replaced.
    """
    vis = vis.resolve()
    if (vis / "SUBMSS").is_dir() or is_open_here(vis) or _is_locked(vis, _OPEN):
        with _open_to_write(vis) as table:
            yield table
        return
    draft = vis / _DRAFT
    try:
        _make_draft(vis, draft, _own_files(vis, column))
        with _open_to_write(draft) as table:
            yield table
        _put_in_place(draft, vis)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def is_being_written(vis: Path) -> bool:
    """Tell whether another process holds the lock for writing."""
    return not is_open_here(vis.resolve()) and _is_locked(vis, _WRITING, fcntl.LOCK_SH)


@contextmanager
def _open_to_write(path: Path) -> Iterator[Any]:
    options = {} if is_open_here(path) else {"option": "auto", "maxwait": _SECONDS_FOR_A_LOCK}
    table = load_casatools().table(str(path), nomodify=False, lockoptions=options)
    try:
        yield table
        table.flush()
    finally:
        table.close()


def _is_locked(vis: Path, byte: int, wanted: int = fcntl.LOCK_EX) -> bool:
    try:
        with (vis / _LOCK).open("r+b") as file:
            fcntl.lockf(file, wanted | fcntl.LOCK_NB, 1, byte)
    except (BlockingIOError, PermissionError):
        return True
    except OSError:
        # There is no lock file, or the file system has no locks.
        return False
    return False


def _own_files(vis: Path, column: str) -> set[str]:
    """Return the names of the files that writing the column may change."""
    with open_table(vis) as table:
        managers = [m["SEQNR"] for m in table.getdminfo().values() if column in m["COLUMNS"]]
    names = {entry.name for entry in vis.iterdir()}
    own = {name for n in managers for name in names if re.fullmatch(rf"table\.f{n}(\D.*)?", name)}
    return own | (names & {_DESCRIPTION, _LOCK, "table.info"})


def _make_draft(vis: Path, draft: Path, own: set[str]) -> None:
    shutil.rmtree(draft, ignore_errors=True)
    entries = list(vis.iterdir())
    draft.mkdir()
    with open_table(vis) as table:
        managers = {manager["SEQNR"] for manager in table.getdminfo().values()}
    for entry in entries:
        number = re.match(r"table\.f(\d+)", entry.name)
        if entry.name in own:
            shutil.copy(entry, draft / entry.name)
        # Files of no column are what a killed run had begun to put in place.
        elif not number or int(number[1]) in managers:
            (draft / entry.name).symlink_to(entry)


def _put_in_place(draft: Path, vis: Path) -> None:
    """Move values before the headers that point to them, and the table's description last."""
    files = [path for path in draft.glob("table.f*") if not path.is_symlink()]
    files.sort(key=lambda path: len(path.name), reverse=True)
    files += [draft / _DESCRIPTION, draft / _LOCK]
    for path in files:
        with path.open("rb") as file:
            os.fsync(file.fileno())
    # The lock file counts the columns. A table opens without one, but not with a stale one.
    (vis / _LOCK).unlink(missing_ok=True)
    for path in files:
        path.replace(vis / path.name)
