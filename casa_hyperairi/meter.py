"""How far a long pass over the data has come: lines in the log, and a bar on a terminal."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

log = logging.getLogger(__name__)

SECONDS_PER_LINE = 10.0
"""Until a pass has lasted a minute. After that, lines are a sixth of its time so far apart."""
SECONDS_BEFORE_BAR = 0.5
_LAYOUT = "{l_bar}{bar}| [{elapsed}<{remaining}]"


class _Meter:
    def __init__(self, name: str, total: float, bar: Any) -> None:
        self.name, self.total, self.bar, self.done = name, total, bar, 0.0
        self.started, self.lock = time.monotonic(), threading.Lock()
        self.next_line = SECONDS_PER_LINE

    def advance(self, amount: float) -> None:
        with self.lock:
            amount = max(0.0, min(amount, self.total - self.done))
            self.done += amount
            if self.bar is not None:
                self.bar.update(amount)
            if (spent := time.monotonic() - self.started) >= self.next_line and amount:
                self.next_line = spent + max(SECONDS_PER_LINE, spent / 6)
                share = self.done / self.total
                left = spent / share - spent
                log.info("%s: %.0f%% done, and about %.0f s to go.", self.name, 100 * share, left)


class _Display:
    bars = False
    meter: _Meter | None = None


@contextmanager
def bars(wanted: bool) -> Iterator[None]:
    """Draw bars within the body, if they are wanted and there is a terminal."""
    before = _Display.bars
    _Display.bars = wanted and sys.stderr is not None and sys.stderr.isatty()
    try:
        yield
    finally:
        _Display.bars = before


def new_bar(name: str, layout: str, **options: Any) -> Any:
    """Return a tqdm bar, or None if none are drawn."""
    if not _Display.bars:
        return None
    from tqdm import tqdm

    class Bar(tqdm):  # type: ignore[misc]
        monitor_interval = 0  # tqdm's monitor thread would outlive the call.

    return Bar(desc=name, dynamic_ncols=True, bar_format=layout, **options)


@contextmanager
def metered(name: str, total: float) -> Iterator[None]:
    """Show how much of `total` the body has passed to `advance`."""
    bar = new_bar(name, _LAYOUT, total=total * (1 + 1e-9), delay=SECONDS_BEFORE_BAR, leave=False)
    outer, _Display.meter = _Display.meter, _Meter(name, total, bar)
    try:
        yield
    finally:
        _Display.meter = outer
        if bar is not None:
            bar.close()


def advance(amount: float) -> None:
    """Count work towards the pass that is being metered, if one is. Any thread may call it."""
    if meter := _Display.meter:
        meter.advance(amount)
