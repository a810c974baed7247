"""The CASA log."""

import functools
import importlib
import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from casa_hyperairi.casa.setup import consult_leap_seconds, load_casatools, silent_terminal

ORIGIN = "thyperairi"


def post(message: str, priority: str = "INFO") -> None:
    """Write one message to the CASA log, which also shows warnings on the terminal."""
    _sink().post(message.encode(errors="replace").decode(), priority, ORIGIN)


@contextmanager
def casa_log(speak: bool = True) -> Iterator[list[str]]:
    """Send the package's log records to the CASA log, and yield the list of its warnings.

    Ranks that would only repeat rank 0 do not `speak`.
    """
    logger, handler = logging.getLogger("casa_hyperairi"), _Handler(speak)
    _sound_leap_second_alarm()
    origin, level = _sink().getOrigin(), logger.level
    _sink().origin(ORIGIN)
    logger.addHandler(handler)
    logger.setLevel(min(logging.INFO, logger.getEffectiveLevel()))
    try:
        yield handler.warnings
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)
        _sink().origin(origin)


@contextmanager
def alarms_as_warnings(harmless: bool = False) -> Iterator[list[str]]:
    """Make one warning of what CASA calls WARN or SEVERE in the body, and drop its other lines.

    Scripts search the log for SEVERE, so a run that succeeds must not leave it there. What is
    known to be `harmless` becomes a plain note. The yielded list gets their texts at the end.
    """
    alarms: list[str] = []
    with tempfile.TemporaryDirectory(prefix="thyperairi-") as folder:
        path, aside = _sink().logfile() or os.devnull, Path(folder, "casa.log")
        aside.touch()
        _send_log_to(str(aside))
        try:
            with silent_terminal():
                yield alarms
        finally:
            _send_log_to(path)
            rows = [line.split("\t") for line in aside.read_text(errors="replace").splitlines()]
            alarms += [row[-1].strip() for row in rows if {"WARN", "SEVERE"} & set(row[1:2])]
            if alarms:
                text = " ".join(alarms).replace("SEVERE", "")
                post(f"CASA says: {text}", "INFO" if harmless else "WARN")


@functools.cache
def _sound_leap_second_alarm() -> None:
    """Log it as a plain note. casacore gives it once in a process, if its tables are months old.

    A missing leap second changes a Doppler shift by less than 0.1 m/s, and nothing else here.
    """
    with alarms_as_warnings(harmless=True):
        consult_leap_seconds(load_casatools())


def _send_log_to(path: str) -> None:
    """Redirect CASA's global sink, which is casatasks' if that is loaded."""
    shared = "casatasks" in sys.modules
    sink = _sink() if shared else load_casatools().logsink(path)
    sink.setlogfile(path)
    if not shared:
        sink.setglobal(True)


class _Handler(logging.Handler):
    def __init__(self, speak: bool) -> None:
        super().__init__(logging.INFO)
        self.speak = speak
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message, priority = record.getMessage(), "INFO"
        if record.levelno >= logging.ERROR:
            priority = "SEVERE"
        elif record.levelno >= logging.WARNING:
            if message in self.warnings:  # Each Stokes parameter may find the same thing.
                return
            priority = "WARN"
            self.warnings.append(message)
        if self.speak:
            post(message, priority)


def _sink() -> Any:
    return getattr(sys.modules.get("casatasks"), "casalog", None) or _own_sink()


@functools.cache
def _own_sink() -> Any:
    """Open the log as importing casatasks would, which takes a second and starts MPI servers."""
    casatools = load_casatools()
    path = importlib.import_module("casaconfig.config").logfile or os.devnull
    # CASA frees a global sink when another takes its place, so that one must not be kept.
    casatools.logsink(path).setglobal(True)
    return casatools.logsink(path)
