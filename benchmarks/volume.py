"""Many visibilities on a small image: time against WSClean, memory, and one plane on two ranks.

    python benchmarks/volume.py OUT

The VLA observes a point and two Gaussians in 512 channels for 40 minutes, which is 86 million
visibilities and 1.4 GB. `--executions` of those make the large job. Linux only.
"""

import math
import shutil
from collections.abc import Callable, Sequence
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagers
import numpy as np
from ledger import Ledger, Result, hardware, package_digest, parser, print_table
from mpi_scaling import run_ranks
from numpy.typing import NDArray

from casa_hyperairi.casa import simulator
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA
from casa_hyperairi.engine.image.figures import ARCSEC
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.report.case import Case

SIZE, CELL, PLANES, NOISE = 192, 1.0, 4, 1e-5
"""Pixels, arcseconds, and the Jy/beam of one execution's image."""
SOURCES = ((0.03, 21.3, -12.6, 0.0), (0.05, -10.0, 8.0, 25.0), (0.01, 40.0, 45.0, 9.0))
"""Jy at 1.5 GHz, and arcseconds to the east, to the north and of FWHM."""
JOBS = ("wsclean", "plain", "selfcal", "unaveraged", "large", "ranks")


def main(argv: Sequence[str] | None = None) -> dict[str, Result]:
    options = parser(__doc__)
    options.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    options.add_argument("--channels", type=int, default=512)
    options.add_argument("--integration", type=float, default=5.0, help="seconds a row")
    options.add_argument("--executions", type=int, default=6)
    args = options.parse_args(argv)
    ledger, results = Ledger(args.out, args.again), {}
    with chdir(ledger.folder), casa_log():
        shape = args.channels, args.integration, args.executions if "large" in args.jobs else 1
        made = ledger.result("data", shape, lambda folder: _observe(folder, *shape))
        every, inputs = Case.load(made["folder"]), [shape[:2], package_digest(), args.set]
        one = replace(every, vis=every.vis[:1])
        for name, measure in _jobs(one, every, args.set).items():
            if name.partition("-")[0] in args.jobs:
                key = shape[:2] if name == "wsclean" else inputs
                results[name] = ledger.result(name, key, measure)
    header = "Job", "Time (s)", "Reading (s)", "Peak memory (GB)", "Read by all ranks (GB)"
    print_table(header, (_row(*pair) for pair in results.items()))
    print(f"\n{one.rows * args.channels:,} visibilities an execution, on {hardware()}.")
    print(imagers.versions() if "wsclean" in results else "")
    return results


def _jobs(one: Case, every: Case, words: list[str]) -> dict[str, Callable[[Path], Result]]:
    given, large = (case.parameters() | {"weighting": "natural"} for case in (one, every))
    plane = given | {"specmode": "mfs", "nchan": -1, "nthreads": 1}
    calls = [plane, plane | {"spw": "0:0", "niter": 1}]
    wsclean = imagers.everyday_wsclean(one, given)
    return {
        "wsclean": lambda to: imagers.run_wsclean(to, one, options=wsclean),
        "plain": lambda to: imagers.run_thyperairi(to, given, words),
        "selfcal": lambda to: imagers.run_thyperairi(to, given | {"selfcal": "auto"}, words),
        "unaveraged": lambda to: imagers.run_thyperairi(to, given | {"averaging": False}, words),
        "large": lambda to: imagers.run_thyperairi(to, large, words),
        "ranks-1": lambda to: run_ranks(1, calls, to),
        "ranks-2": lambda to: run_ranks(2, calls, to),
    }


def _observe(folder: Path, channels: int, integration: float, executions: int) -> Result:
    names, frequencies = [f"{n}.ms" for n in range(executions)], np.linspace(1e9, 2e9, channels)
    uvw = simulator.observe(folder / names[0], "b", channels, 40.0, 2 / 3, integration).uvw
    tau, rng = NOISE * math.sqrt(2 * len(uvw) * channels), np.random.default_rng(0)

    def sky(rows: slice) -> NDArray[Any]:
        total, waves = np.zeros((len(uvw[rows]), channels), "F"), frequencies / LIGHT_SPEED
        for flux, *angles in SOURCES:
            east, north, width = np.multiply(angles, ARCSEC)
            path = uvw[rows] @ [east, north, math.sqrt(1 - east**2 - north**2) - 1]
            phase = np.outer(2 * np.pi * path, waves).astype("f")
            radius = 2 * np.pi * width / FWHM_PER_SIGMA * np.hypot(*uvw[rows, :2].T)
            size = np.exp(-(np.outer(radius, waves).astype("f").clip(max=9) ** 2) / 2)
            size *= flux * (frequencies / 1.5e9) ** -0.7
            total.real += size * np.cos(phase)
            total.imag += size * np.sin(phase)
        return total

    for name in names:
        if name != names[0]:
            shutil.copytree(folder / names[0], folder / name)
        simulator.record(folder / name, sky, frequencies, 1e9 / (channels - 1), tau, rng)
    planes = tuple(frequencies.reshape(PLANES, -1).mean(axis=1).tolist())
    Case(folder, tuple(names), SIZE, CELL, planes, SOURCES[0][0] / NOISE, tau, len(uvw)).save()
    return {"rows": len(uvw)}


def _row(name: str, result: Result) -> list[str]:
    first = result.get("each", [result])[0]
    reading = f"{first['stages']['reading']:.1f}" if "stages" in first else ""
    read = f"{sum(rank['read'] for rank in result['each']) / 1e9:.3f}" if "each" in result else ""
    return [name, f"{first['seconds']:.1f}", reading, f"{result['peak_gb']:.2f}", read]


if __name__ == "__main__":
    main()
