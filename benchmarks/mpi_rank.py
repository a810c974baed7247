"""One rank of mpi_scaling.py: calls thyperairi, and leaves what that cost in rank-N.json."""

import json
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

import psutil

from casa_hyperairi import thyperairi
from casa_hyperairi.parallel.launcher import find_launcher
from casa_hyperairi.parallel.world import world


def resident(field: str) -> int:
    """Return the bytes of VmRSS (now) or VmHWM (the peak)."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def main(parameters: dict[str, Any], tiny: dict[str, Any]) -> None:
    launcher = find_launcher()
    # A tiny run loads every library, so that what follows is the cost of the job alone.
    thyperairi(**tiny, imagename="tiny", parallel=True)
    sent = world().sent if launcher.size > 1 else Counter()
    sent.clear()
    imports = resident("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")
    start, read = time.perf_counter(), psutil.Process().io_counters().read_chars
    summary = thyperairi(**parameters, imagename="out", parallel=True)
    cost = {
        "seconds": time.perf_counter() - start,
        "stages": summary["seconds"],
        "iterations": summary["iterations"],
        "imports": imports,
        "memory": resident("VmHWM") - imports,
        "sent": sent,
        "read": psutil.Process().io_counters().read_chars - read,
    }
    Path(f"rank-{launcher.rank}.json").write_text(json.dumps(cost))


if __name__ == "__main__":
    main(*map(json.loads, sys.argv[1:]))
