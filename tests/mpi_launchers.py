"""Starting real MPI jobs, each under a deadline."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
DEADLINE = 300


def require(found, what):
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def mpich(ranks):
    launcher = Path(sys.executable).with_name("mpiexec")
    require(launcher.exists(), "the mpich wheel")
    return [str(launcher), "-n", str(ranks)]


def open_mpi(ranks):
    launcher = shutil.which("mpirun.openmpi")
    require(launcher, "Debian's openmpi-bin")
    as_root = ["--allow-run-as-root"] if os.geteuid() == 0 else []
    return [launcher, *as_root, "--oversubscribe", "--bind-to", "none", "-n", str(ranks)]


def mpicasa(ranks):
    require(importlib.util.find_spec("casampi"), "casampi")
    return [*open_mpi(ranks), "-x", "MPI4PY_MPIABI=openmpi"]


def start(launcher, *arguments, cwd):
    """Run Python under a launcher. A job that hangs is ended, and fails the test."""
    path = [str(TESTS.parent), str(TESTS), *filter(None, [os.environ.get("PYTHONPATH")])]
    variables = {key: value for key, value in os.environ.items() if not key.startswith("CASA")}
    variables |= {"HOME": str(cwd), "PYTHONPATH": os.pathsep.join(path), "OMP_NUM_THREADS": "1"}
    command = [*launcher, sys.executable, *map(str, arguments)]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=cwd, env=variables, text=True, **streams) as job:
        try:
            output = job.communicate(timeout=DEADLINE)[0]
        except subprocess.TimeoutExpired:
            job.terminate()
            pytest.fail(f"The job hung:\n{job.communicate()[0]}")
    return subprocess.CompletedProcess(command, job.returncode, output)
