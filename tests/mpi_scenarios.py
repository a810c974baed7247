"""What ranks do in test_mpi.py. Run with scenario names; each rank leaves outcomes-RANK.json."""

import errno
import json
import os
import signal
import sys
import time
from pathlib import Path

import numpy as np

from casa_hyperairi.errors import DataError
from casa_hyperairi.parallel.funnel import funnel
from casa_hyperairi.parallel.launch import before_launch, launch
from casa_hyperairi.parallel.launcher import find_launcher
from casa_hyperairi.parallel.layout import share, turn_on_host
from casa_hyperairi.parallel.parcels import shared_out

RANK = find_launcher().rank


def numbers(seed, shape=(5, 7)):
    return np.random.default_rng(seed).random(shape, np.float32)


def messages(comm, payload):
    from casa_hyperairi.parallel import mpi

    mpi.MESSAGE_BYTES, usual = 52, mpi.MESSAGE_BYTES
    neighbours = [rank for rank in (comm.rank - 1, comm.rank + 1) if 0 <= rank < comm.size]
    mine, written = share(comm.size + 1, comm), {}
    funnel(comm, mine, lambda i: numbers(mine[i]).T, written.__setitem__)
    result = {
        "gather": comm.gather({"é": [np.float32(comm.rank), "x" * 200 * comm.rank]}),
        "sum": comm.sum(numbers(comm.rank).T),
        "any": comm.sum(np.array([comm.rank == 1, False])),
        "empty": comm.sum(np.zeros((0, 3))).shape,
        "exchange": comm.exchange({rank: numbers([comm.rank, rank]) for rank in neighbours}),
        "written": written,
        "shared": shared_out(comm, lambda n: (comm.rank, numbers(n)), range(comm.size - 1)),
        "turn": turn_on_host(comm, busy=comm.rank != 1),
    }
    mpi.MESSAGE_BYTES = usual
    return comm.gather(result)


def error_on_one_rank(comm, payload):
    comm.gather(None)
    if comm.rank == 1:
        raise DataError("Plane 3 is unreadable.")
    try:
        comm.sum(numbers(0, (300, 300)))
    except Exception:
        return "swallowed"


def error_in_the_writer(comm, payload):
    def write(index, plane):
        raise OSError(errno.ENOSPC, "No space left on device")

    funnel(comm, [comm.rank], numbers, write)


def error_after_the_others_end(comm, payload):
    if comm.rank == comm.size - 1:
        b"\xff".decode()


def interrupt_while_waiting(comm, payload):
    pids = comm.gather(os.getpid())
    if comm.rank == 0:
        time.sleep(0.3)
        os.kill(pids[1], signal.SIGINT)
        time.sleep(0.1)
    comm.gather(None)
    comm.gather(None)


def out_of_step(comm, payload):
    return comm.sum(numbers(0)) if comm.rank else comm.gather(0)


def unlike_arrays(comm, payload):
    comm.sum(np.zeros(comm.rank + 1))


def lone_border(comm, payload):
    comm.exchange({} if comm.rank else {1: numbers(0)})


def waiting(comm, payload):
    comm.gather(None)
    before = time.process_time()
    if comm.rank == 0:
        time.sleep(1)
    comm.gather(None)
    return comm.gather(time.process_time() - before)


def killed(comm, payload):
    if comm.rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    comm.gather(None)


def record_writer(comm, payload):
    with Path(payload["name"]).open("a") as file:
        print(RANK, file=file)
    if payload.get("fail"):
        raise DataError("No data.")
    return [RANK, comm.size]


def call(entry, parallel=True, **payload):
    output = Path(payload.get("name", "out"))
    return launch(entry, payload, parallel=parallel, output=output, log=print)


def twice_with_a_late_rank():
    time.sleep(0.3 * RANK)
    return [call(record_writer, False, name="shared") for _ in range(2)]


def refused_before_launch():
    with before_launch(parallel=True):
        if RANK == 1:
            raise DataError("Not a number.")
    return call(waiting)


SCRIPTS = {
    "other_parameters": lambda: call(record_writer, name="never", niter=min(RANK, 1)),
    "serial_on_all": twice_with_a_late_rank,
    "serial_on_each": lambda: call(record_writer, False, name=f"own{RANK}"),
    "serial_on_one": lambda: call(record_writer, False, name="lone") if RANK == 1 else None,
    "serial_error": lambda: call(record_writer, False, name="failing", fail=True),
    "one_leaves": lambda: call(waiting) if RANK != 1 else None,
    "refused_before_launch": refused_before_launch,
}


def outcome(name):
    try:
        return SCRIPTS[name]() if name in SCRIPTS else call(globals()[name])
    except (Exception, KeyboardInterrupt) as error:
        return {"error": type(error).__name__, "text": str(error), "cause": str(error.__cause__)}


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    outcomes = {name: outcome(name) for name in sys.argv[1:]}
    Path(f"outcomes-{RANK}.json").write_text(json.dumps(outcomes))
