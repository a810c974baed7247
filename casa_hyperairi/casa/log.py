"""The CASA log."""

import functools
import importlib
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from casa_hyperairi.casa.setup import load_casatools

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
