"""Changing one column of a MeasurementSet so that a kill or a full disk leaves it whole.

The column is written in a draft: a table that has its own copy of that column's files and links to
all the others. Renaming the draft's files into place then takes no time and no space.
"""

import fcntl
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from casa_hyperairi.casa.ms.tables import (
    is_open_here,
    is_self_contained,
    member_tables,
    name_in_use,
    open_table,
)
from casa_hyperairi.casa.setup import load_casatools

_DRAFT = ".thyperairi-draft"
_DESCRIPTION, _LOCK = "table.dat", "table.lock"
_HEADERS = (_DESCRIPTION, _LOCK, "table.info")
_SECONDS_FOR_A_LOCK = 20
"""Long enough for another task to flush, and short enough not to seem a hang."""
# casacore locks the first byte of its lock file to write, and the second while the table is open.
_WRITING, _OPEN = 0, 1


@contextmanager
def drafting(vis: Path, column: str) -> Iterator[Path]:
    """Yield the path of a table in which `column` may be added or written.

    That is `vis` itself if it is open elsewhere, since whoever has it open would not see its files
    being replaced, or if its rows belong to a table outside it.
    """
    vis = vis.resolve()
    members = member_tables(vis)
    if not is_self_contained(vis) or any(is_open_here(m) or _is_locked(m, _OPEN) for m in members):
        yield vis
        return
    draft = vis / _DRAFT
    shutil.rmtree(draft, ignore_errors=True)
    try:
        _make_draft(vis, draft, members, column)
        yield draft
        _put_in_place({draft / member.relative_to(vis): member for member in members})
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def open_to_write(path: Path) -> Iterator[Any]:
    table = load_casatools().table()
    table.open(
        name_in_use(path), {"option": "auto", "maxwait": _SECONDS_FOR_A_LOCK}, nomodify=False
    )
    with closing(table):
        yield table
        table.flush()


def is_being_written(vis: Path) -> bool:
    """Tell whether another process holds the lock for writing."""
    members = member_tables(vis)
    return any(not is_open_here(m) and _is_locked(m, _WRITING, fcntl.LOCK_SH) for m in members)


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


def _make_draft(folder: Path, draft: Path, members: list[Path], column: str) -> None:
    entries = list(folder.iterdir())
    managers = _managers(folder, column) if folder in members else {}
    draft.mkdir()
    for entry in entries:
        manager = re.match(r"table\.f(\d+)", entry.name)
        if manager and int(manager[1]) not in managers:
            # A killed run had begun to put this in place.
            continue
        if entry.name in _HEADERS or (manager and managers[int(manager[1])]):
            shutil.copy(entry, draft / entry.name)
        elif any(member.is_relative_to(entry) for member in members):
            _make_draft(entry, draft / entry.name, members, column)
        else:
            (draft / entry.name).symlink_to(entry)


def _managers(path: Path, column: str) -> dict[int, bool]:
    """Return, by the number in its files' names, whether each storage manager holds the column."""
    with open_table(path) as table:
        return {m["SEQNR"]: column in m["COLUMNS"] for m in table.getdminfo().values()}


def _put_in_place(targets: dict[Path, Path]) -> None:
    """Move values before the headers that point to them, and the tables' descriptions last."""
    files = [path for draft in targets for path in draft.glob("table.f*") if not path.is_symlink()]
    files.sort(key=lambda path: len(path.name), reverse=True)
    files += [draft / name for name in (_DESCRIPTION, _LOCK) for draft in targets]
    for path in files:
        with path.open("rb") as file:
            os.fsync(file.fileno())
    # The lock file counts the columns. A table opens without one, but not with a stale one.
    for target in targets.values():
        (target / _LOCK).unlink(missing_ok=True)
    for path in files:
        path.replace(targets[path.parent] / path.name)
