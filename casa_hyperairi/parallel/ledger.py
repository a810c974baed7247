"""A serial call that several ranks may make, carried out by one of them.

Under mpiexec a script may call the task with parallel=False on every rank, on one rank, or with
another image on each, so no rank may wait for another through MPI. Ranks that name the same image
meet at a locked file beside it instead. The first does the work and records how it ended.
"""

import atexit
import fcntl
import hashlib
import json
import os
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from casa_hyperairi.encoding import encode
from casa_hyperairi.errors import DataError
from casa_hyperairi.parallel.messages import describe_error, rebuild_error

PRESENCE, TURN = 0, 1
"""Bytes of the file to lock. Every living rank shares the first; the second is held in turn."""


class Ledger:
    """The calls made so far on one image by ranks that are still running."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._calls: Counter[str] = Counter()
        self._file = path.open("a+b", buffering=0)
        self._lock(TURN, fcntl.LOCK_EX)
        if self._alone():
            self._file.truncate(0)
        self._lock(PRESENCE, fcntl.LOCK_SH)
        self._lock(TURN, fcntl.LOCK_UN)
        atexit.register(self._leave)

    def once(self, work: Callable[[], Any], payload: dict[str, Any], rank: int) -> Any:
        """Return or raise what `work` did, here or on the rank that came to this call first."""
        digest = hashlib.sha256(encode(payload)).hexdigest()
        self._calls[digest] += 1
        call = f"{digest} {self._calls[digest]}"
        self._lock(TURN, fcntl.LOCK_EX)
        try:
            outcome = self._recorded(call)
            if outcome is None:
                return self._carry_out(work, call, rank)
        finally:
            self._lock(TURN, fcntl.LOCK_UN)
        if "error" in outcome:
            raise rebuild_error(outcome["error"])
        return outcome["result"]

    def _carry_out(self, work: Callable[[], Any], call: str, rank: int) -> Any:
        try:
            result = work()
        except BaseException as error:
            self._file.write(encode({"call": call, "error": describe_error(error, rank)}) + b"\n")
            raise
        self._file.write(encode({"call": call, "result": result}) + b"\n")
        return result

    def _recorded(self, call: str) -> dict[str, Any] | None:
        self._file.seek(0)
        lines = self._file.read().split(b"\n")[:-1]
        return next((row for row in map(json.loads, lines) if row["call"] == call), None)

    def _leave(self) -> None:
        self._lock(TURN, fcntl.LOCK_EX)
        if self._alone():
            self._path.unlink(missing_ok=True)
        self._file.close()

    def _alone(self) -> bool:
        try:
            self._lock(PRESENCE, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def _lock(self, byte: int, mode: int) -> None:
        fcntl.lockf(self._file, mode, 1, byte, os.SEEK_SET)


@cache
def ledger(output: Path) -> Ledger:
    """Return the ledger of an image, given its resolved name."""
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        return Ledger(output.with_name(f".{output.name}.ranks"))
    except OSError as error:
        raise DataError(
            f"The ranks cannot agree on which of them makes {output} ({error}). Put imagename "
            "in a writable folder that allows locks, use parallel=True, or start one process."
        ) from error
