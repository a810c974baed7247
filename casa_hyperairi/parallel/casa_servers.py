"""Running on CASA's MPI client and servers, where only rank 0 executes the user's script."""

import contextlib
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.errors import HyperAiriError
from casa_hyperairi.parallel.world import world

# Servers execute these fixed texts. Paths and parameters travel apart from them, as data.
PREPARE = (
    "import sys; sys.path += [p for p in hyperairi_path if p not in sys.path]; "
    "import casa_hyperairi.parallel.casa_servers, casa_hyperairi.parallel.mpi"
)
SERVE = "import casa_hyperairi.parallel.casa_servers; casa_hyperairi.parallel.casa_servers.serve()"


def run_with_servers(
    entry: Callable[[Communicator, dict[str, Any]], Any], payload: dict[str, Any], size: int
) -> Any:
    """On the client: have the servers join in `entry`, and hand them back to CASA afterwards."""
    client = import_module("casampi.MPICommandClient").MPICommandClient()
    if client.get_lifecyle_state() == 0:
        client.start_services()
    servers = list(range(1, size))
    _prepare(client, servers)
    job = {
        "module": entry.__module__,
        "function": entry.__name__,
        "folder": str(Path.cwd()),
        "payload": payload,
    }
    requests = client.push_command_request(SERVE, block=False, target_server=servers)
    try:
        return world().run(partial(_run_job, job))
    finally:
        client.get_command_response(requests, block=True, verbose=False)


def serve() -> None:
    """On a server: take part in the client's job, whose error, if any, the client raises."""
    with contextlib.suppress(BaseException):
        world().run(partial(_run_job, None))


def _prepare(client: Any, servers: list[int]) -> None:
    """Make sure that every server can take part, before the client starts to wait for them."""
    path = [str(Path(folder).absolute()) for folder in sys.path]
    responses = client.push_command_request(PREPARE, True, servers, {"hyperairi_path": path})
    if responses is None:
        raise HyperAiriError("CASA's MPI servers have stopped or timed out. Start mpicasa again.")
    for response in responses:
        if not response["successful"]:
            raise HyperAiriError(
                f"MPI server {response['server']} cannot import casa_hyperairi. Install it where "
                f"every host sees it.\n{response['traceback']}"
            )


def _run_job(job: dict[str, Any] | None, comm: Communicator) -> Any:
    given = comm.gather(job)[0]
    entry = getattr(import_module(given["module"]), given["function"])
    with contextlib.chdir(given["folder"]):
        return entry(comm, given["payload"])
