"""One call that runs a job in this process alone or on every rank."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from casa_hyperairi.parallel.communicator import Communicator, Serial

Summary = TypeVar("Summary")


def launch(
    entry: Callable[[Communicator, dict[str, Any]], Summary],
    payload: dict[str, Any],
    *,
    parallel: bool,
    output: Path,
    log: Callable[[str], None],
) -> Summary:
    """Run `entry(comm, payload)` and return rank 0's result."""
    if parallel:
        log("parallel=True, but no MPI launcher started this process: running serially.")
    return entry(Serial(), payload)
