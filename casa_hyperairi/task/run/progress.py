"""Iterations as they go: lines in the log, and a bar on a terminal."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from casa_hyperairi.engine.solver.outcome import Progress
from casa_hyperairi.meter import new_bar

log = logging.getLogger(__name__)

_ITERATIONS_PER_LINE = 25
_SECONDS_PER_LINE = 30.0
"""Whichever of the two comes first, so that a log is neither flooded nor silent."""


@contextmanager
def show_progress(name: str) -> Iterator[Callable[[Progress], None]]:
    """Yield an observer for the solver."""
    bar = new_bar(name, "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]")
    last_line = time.monotonic()

    def observe(progress: Progress) -> None:
        nonlocal last_line
        state = f"flux {progress.flux:.4g} Jy, residual {progress.residual_ratio:.3g} x noise"
        overdue = time.monotonic() - last_line > _SECONDS_PER_LINE
        if progress.iteration == 1 or progress.iteration % _ITERATIONS_PER_LINE == 0 or overdue:
            last_line = time.monotonic()
            log.info("Iteration %d: %s, change %.2g", progress.iteration, state, progress.change)
        if bar is not None:
            bar.total = max(progress.expected, progress.iteration)
            bar.set_postfix_str(state, refresh=False)
            bar.update(progress.iteration - bar.n)

    try:
        yield observe
        if bar is not None:
            bar.total = bar.n
    finally:
        if bar is not None:
            bar.close()
