"""A serial call that several ranks may make, carried out by one of them.

Under mpiexec a script may call the task with parallel=False on every rank, on one rank, or with
another image on each, so no rank may wait for another through MPI. Ranks that name the same image
meet at a locked file beside it instead. The first does the work and records how it ended.

A rank can finish and exit before another arrives, and cannot know whether one ever will. So the
last to leave removes the file, but first copies it to the temporary folder if any rank may yet come
for an outcome. The copy's name is that of the launch, so no later job takes it for its own.
"""

import atexit
import fcntl
import hashlib
import json
import os
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from io import FileIO
from pathlib import Path
from typing import Any

from casa_hyperairi.encoding import encode
from casa_hyperairi.errors import DataError
from casa_hyperairi.parallel.launcher import Launcher, launch_name
from casa_hyperairi.parallel.messages import describe_error, rebuild_error

PRESENCE, TURN = 0, 1
"""Bytes of the file to lock. Every living rank shares the first; the second is held in turn."""


class Ledger:
    """The calls that the ranks of this launch have made on one image, a row for each."""

    def __init__(self, path: Path, launcher: Launcher) -> None:
        self._path, self._launcher, self._launch = path, launcher, launch_name()
        name = _digest([self._launch, str(path)])
        self._copy = Path(tempfile.gettempdir(), f"casa-hyperairi-{name}.ranks")
        self._file = _open_in_turn(path)
        if self._alone() and not any(row["launch"] == self._launch for row in self._rows()):
            self._file.truncate(0)
            self._file.write(_take_copy(self._copy))
        # An earlier process of this rank may have made the same calls, which are then made again.
        mine = self._launch, launcher.rank
        self._calls = Counter(r["call"] for r in self._rows() if (r["launch"], r["rank"]) == mine)
        _lock(self._file, PRESENCE, fcntl.LOCK_SH)
        _lock(self._file, TURN, fcntl.LOCK_UN)
        atexit.register(self._leave)

    def once(self, work: Callable[[], Any], payload: dict[str, Any]) -> Any:
        """Return or raise what `work` did, here or on the rank that came to this call first."""
        digest = _digest(payload)
        self._calls[digest] += 1
        call = digest, self._calls[digest]
        _lock(self._file, TURN, fcntl.LOCK_EX)
        try:
            outcome = next((row for row in self._rows() if _call(row) == call), None)
            if outcome is None:
                return self._carry_out(work, call)
            self._record(call)
        finally:
            _lock(self._file, TURN, fcntl.LOCK_UN)
        if "error" in outcome:
            raise rebuild_error(outcome["error"])
        return outcome["result"]

    def _carry_out(self, work: Callable[[], Any], call: tuple[str, int]) -> Any:
        try:
            result = work()
        except BaseException as error:
            self._record(call, error=describe_error(error, self._launcher.rank))
            raise
        self._record(call, result=result)
        return result

    def _record(self, call: tuple[str, int], **outcome: Any) -> None:
        row = {"launch": self._launch, "rank": self._launcher.rank, "call": call[0], "nth": call[1]}
        self._file.write(encode(row | outcome) + b"\n")

    def _text(self) -> bytes:
        self._file.seek(0)
        return self._file.readall()

    def _rows(self) -> list[dict[str, Any]]:
        rows = map(json.loads, self._text().split(b"\n")[:-1])
        return [row for row in rows if "launch" in row]

    def _leave(self) -> None:
        _lock(self._file, TURN, fcntl.LOCK_EX)
        if self._alone():
            callers = Counter(map(_call, self._rows()))
            if any(count < self._launcher.size for count in callers.values()):
                _leave_copy(self._copy, self._text())
            self._path.unlink(missing_ok=True)
        self._file.close()

    def _alone(self) -> bool:
        try:
            _lock(self._file, PRESENCE, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        return True


@cache
def ledger(output: Path, launcher: Launcher) -> Ledger:
    """Return the ledger of an image, given its resolved name."""
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        return Ledger(output.with_name(f".{output.name}.ranks"), launcher)
    except OSError as error:
        raise DataError(
            f"The ranks cannot agree on which of them makes {output} ({error}). Put imagename "
            "in a writable folder that allows locks, use parallel=True, or start one process."
        ) from error


def _open_in_turn(path: Path) -> FileIO:
    """Open the file and take the turn. The rank that had it may have removed the file."""
    while True:
        file = path.open("a+b", buffering=0)
        _lock(file, TURN, fcntl.LOCK_EX)
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()


def _leave_copy(path: Path, text: bytes) -> None:
    """Write a file that only its owner can read. Without it, a late rank repeats the work."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with os.fdopen(descriptor, "wb") as file:
            file.write(text)


def _take_copy(path: Path) -> bytes:
    """Remove the copy and return its whole rows, if there is one and it is this user's."""
    with suppress(OSError):
        if path.lstat().st_uid == os.geteuid():
            text = path.read_bytes()
            path.unlink()
            return text[: text.rfind(b"\n") + 1]
    return b""


def _call(row: dict[str, Any]) -> tuple[str, int]:
    return row["call"], row["nth"]


def _digest(value: Any) -> str:
    return hashlib.sha256(encode(value)).hexdigest()


def _lock(file: FileIO, byte: int, mode: int) -> None:
    fcntl.lockf(file, mode, 1, byte, os.SEEK_SET)
