"""One call that runs a job in this process alone or on every rank, however they were started."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

from casa_hyperairi.engine.communicator import Communicator, Serial
from casa_hyperairi.parallel.casa_servers import run_with_servers
from casa_hyperairi.parallel.launcher import casa_environment, find_launcher
from casa_hyperairi.parallel.ledger import ledger
from casa_hyperairi.parallel.world import require_same, world

Summary = TypeVar("Summary")


@contextmanager
def before_launch(parallel: bool) -> Iterator[None]:
    """Pass an error in the body on to the ranks that are waiting for this one in `launch`."""
    try:
        yield
    except Exception:
        if parallel and find_launcher().size > 1 and casa_environment() is None:
            world().run(_raise_again)
        raise


def _raise_again(comm: Communicator) -> None:
    raise


def launch(
    entry: Callable[[Communicator, dict[str, Any]], Summary],
    payload: dict[str, Any],
    *,
    parallel: bool,
    output: Path,
    log: Callable[[str], None],
) -> Summary:
    """Run `entry(comm, payload)`, and return rank 0's result or raise any rank's error.

    `entry` is a module-level function that must not import casatasks, and `payload` and the result
    are JSON-compatible. `output` names what the job writes.
    """
    launcher, casa = find_launcher(), casa_environment()

    def alone() -> Summary:
        return entry(Serial(), payload)

    def together(comm: Communicator) -> Summary:
        require_same(comm, payload)
        return entry(comm, payload)

    if launcher.size == 1:
        if parallel:
            log("parallel=True, but no MPI launcher started other ranks: running serially.")
        return alone()
    if casa is None and parallel:
        return cast(Summary, world().run(together))
    if casa is None:
        log(f"parallel=False under a launcher: only one of {launcher.size} ranks makes {output}.")
        return cast(Summary, ledger(output.resolve(), launcher).once(alone, payload))
    if parallel and casa.is_mpi_client:
        return cast(Summary, run_with_servers(entry, payload, casa.mpi_world_size))
    if parallel:
        log("parallel=True on one of CASA's MPI servers, which has no others: running serially.")
    return alone()
