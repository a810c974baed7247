"""Starting MPI, once in a process and only when it is needed."""

import atexit
import os
from functools import cache
from typing import TYPE_CHECKING, Any

from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.errors import HyperAiriError, ParameterError
from casa_hyperairi.parallel.launcher import casa_environment, find_launcher

if TYPE_CHECKING:
    from casa_hyperairi.parallel.mpi import MpiCommunicator

ABI = "MPI4PY_MPIABI"


def require_same(comm: Communicator, payload: dict[str, Any]) -> None:
    """Raise unless every rank was called with the same parameters."""
    first, *others = comm.gather(payload)
    for rank, other in enumerate(others, 1):
        if names := [key for key in first | other if repr(first.get(key)) != repr(other.get(key))]:
            ours, theirs = ({key: given.get(key) for key in names} for given in (first, other))
            raise ParameterError(
                f"With parallel=True every rank must give the same parameters, but rank 0 has "
                f"{ours} and rank {rank} has {theirs}. For one image a rank, use parallel=False."
            )


@cache
def world() -> "MpiCommunicator":
    """Start MPI and return the communicator of all ranks. The first call is collective."""
    launcher = find_launcher()
    # mpi4py's wheel binds to the first MPI library that it finds, whoever launched the process.
    choose = launcher.open_mpi and ABI not in os.environ
    if choose:
        os.environ[ABI] = "openmpi"
    try:
        from casa_hyperairi.parallel.mpi import MpiCommunicator
    except (ImportError, RuntimeError) as error:
        raise HyperAiriError(
            f"parallel=True on {launcher.size} ranks needs mpi4py and an MPI library ({error}). "
            "Load your cluster's MPI, install one with `pip install mpich`, or start one process "
            "without a launcher."
        ) from error
    finally:
        if choose:
            del os.environ[ABI]
    comm = MpiCommunicator()
    if comm.size != launcher.size:
        raise HyperAiriError(
            f"The launcher started {launcher.size} ranks but MPI sees {comm.size}, so mpi4py has "
            "loaded another MPI library than the launcher's. Use that library's own mpiexec, or "
            f"set {ABI} to openmpi or mpich."
        )
    if not casa_environment():
        atexit.register(comm.close)
    return comm
