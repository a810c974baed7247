"""Speed, memory, traffic and agreement with the serial image, on ranks of one thread each.

    python benchmarks/mpi_scaling.py OUT
    python benchmarks/mpi_scaling.py OUT --ranks 2 4 7 --size 128 --nchan 8 --deconvolver hyperusara

Times mean something only with a free core for each rank. Linux only.
"""

import json
import shutil
import sys
from collections.abc import Sequence
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import imagers
import numpy as np
from ledger import Ledger, Result, hardware, package_digest, parser, print_table
from mpi_model import IMAGES_PER_PLANE, Job
from process import measure

from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.report.case import Case
from casa_hyperairi.simulation.simulation import Simulation

HEADER = ("Ranks", "Call (s)", "Speed-up", "With imports (s)", "Memory (MB)", "Model")
TRAFFIC_HEADER = ("Sent an iteration (MB)", "Model", "Difference from serial")


def main(argv: Sequence[str] | None = None) -> list[Result]:
    options = parser(__doc__)
    options.add_argument("--ranks", type=int, nargs="+", default=[2], help="besides 1")
    options.add_argument("--size", type=int, default=256, help="pixels a side")
    options.add_argument("--nchan", type=int, default=32)
    options.add_argument("--integration", type=float, default=30, help="seconds a row")
    options.add_argument("--deconvolver", default="hyperairi", choices=IMAGES_PER_PLANE)
    args = options.parse_args(argv)
    ledger = Ledger(args.out, args.again)
    extra = {key: _value(text) for key, text in (word.split("=", 1) for word in args.set)}
    extra |= {"deconvolver": args.deconvolver, "nthreads": 1}
    simulations = (
        Simulation(size=args.size, nchan=args.nchan, integration=args.integration),
        Simulation(size=32, nchan=8, integration=3600, configs="a"),
    )
    with chdir(ledger.folder), casa_log():
        case, tiny = (imagers.simulated_case(ledger, simulation) for simulation in simulations)
        calls = [case.parameters() | extra, tiny.parameters() | extra | {"niter": 5}]
        inputs = [imagers.case_digest(case), package_digest(), extra]
        results = [
            ledger.result(f"ranks-{ranks}", inputs, partial(run_ranks, ranks, calls))
            for ranks in sorted({1, *args.ranks})
        ]
        rows = [_row(result, results[0], case, args.deconvolver) for result in results]
    print_table(HEADER + TRAFFIC_HEADER, rows)
    shape, count = f"{args.size} x {args.size} x {args.nchan}", results[0]["each"][0]["iterations"]
    print(f"\n{args.deconvolver}, {shape}, {case.rows} visibilities a plane, {count} iterations,")
    print(f"on {hardware()}. Memory and traffic are those of the busiest rank; memory is the peak")
    print(f"above the imports' {results[0]['each'][0]['imports'] / 1e6:.0f} MB.")
    return results


def _value(text: str) -> Any:
    try:
        return json.loads({"True": "true", "False": "false"}.get(text, text))
    except ValueError:
        return text


def run_ranks(ranks: int, calls: list[dict[str, Any]], folder: Path) -> Result:
    """Time the first of two calls. The second is a tiny one, which loads the libraries."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    script = [sys.executable, str(Path(__file__).with_name("mpi_rank.py"))]
    command = [mpiexec, "-n", str(ranks), *script, *map(json.dumps, calls)]
    cost = measure(command, folder, {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
    each = [json.loads((folder / f"rank-{rank}.json").read_text()) for rank in range(ranks)]
    return cost | {"each": each}


def _row(result: Result, serial: Result, case: Case, deconvolver: str) -> list[object]:
    each = result["each"]
    job = Job(case.imsize, len(case.freqs), len(each), case.rows, deconvolver)
    sent = max(sum(rank["sent"].values()) - rank["sent"].get("fetch", 0) for rank in each)
    cube, reference = (imagers.thyperairi_cube(run["folder"]) for run in (result, serial))
    return [
        len(each),
        f"{each[0]['seconds']:.1f}",
        f"{serial['each'][0]['seconds'] / each[0]['seconds']:.2f}",
        f"{result['seconds']:.1f}",
        f"{max(rank['memory'] for rank in each) / 1e6:.0f}",
        f"{job.memory() / 1e6:.0f}",
        f"{sent / max(1, each[0]['iterations']) / 1e6:.2f}",
        f"{job.traffic() / 1e6:.2f}",
        f"{np.linalg.norm(cube - reference) / np.linalg.norm(reference):.0e}",
    ]


if __name__ == "__main__":
    main()
