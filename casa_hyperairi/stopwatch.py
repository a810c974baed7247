"""Where the time of a run goes."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Adds up seconds by stage, and counts none twice.

    While several stages are under way, within one another or in several threads, the time goes to
    the one that began first.
    """

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._lock = threading.Lock()
        self._running: dict[object, str] = {}
        self._since = 0.0

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        with self._lock:
            self._count()
            self._running[key := object()] = stage
            self.seconds.setdefault(stage, 0.0)
        try:
            yield
        finally:
            with self._lock:
                self._count()
                del self._running[key]

    def _count(self) -> None:
        now = time.perf_counter()
        if first := next(iter(self._running.values()), None):
            self.seconds[first] += now - self._since
        self._since = now
