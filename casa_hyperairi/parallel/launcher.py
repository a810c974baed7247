"""How this process was started, as far as can be told without loading an MPI library."""

import os
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psutil

OPEN_MPI = ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE")
RANK_AND_SIZE = (
    OPEN_MPI,
    ("PMI_RANK", "PMI_SIZE"),  # MPICH and Intel MPI; srun --mpi=pmi2
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),  # srun; a batch script alone has no step
)


@dataclass(frozen=True)
class Launcher:
    """This process's place among those that were started together."""

    rank: int = 0
    size: int = 1
    open_mpi: bool = False


def find_launcher() -> Launcher:
    """Read the launcher's environment, or ask MPI if the script has already started it."""
    for names in RANK_AND_SIZE:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return Launcher(int(rank), int(size), names == OPEN_MPI)
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized():
        return Launcher(mpi.COMM_WORLD.Get_rank(), mpi.COMM_WORLD.Get_size())
    return Launcher()


def launch_name() -> str:
    """Return a name that the ranks on this host share, and that no other launch has.

    It is that of the process which started them: the nearest above this one that has no such rank.
    """
    marks = {(rank, os.environ[rank]) for rank, _ in RANK_AND_SIZE if rank in os.environ}
    process = psutil.Process()
    with suppress(psutil.Error):
        while parent := process.parent():
            process = parent
            if not marks or not marks <= parent.environ().items():
                break
    return f"{socket.gethostname()} {process.pid} {process.create_time():.2f}"


def casa_environment() -> Any | None:
    """Return casampi's `MPIEnvironment` if it has made servers of the ranks above 0."""
    if "casampi.private.start_mpi" not in sys.modules:
        return None
    environment = sys.modules["casampi.MPIEnvironment"].MPIEnvironment
    return environment if environment.is_mpi_enabled else None
