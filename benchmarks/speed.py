"""Jobs of an ordinary size, each imaged by thyperairi and then by a CLEAN.

    python benchmarks/speed.py OUT [--jobs line disk]

Times mean something only on an idle machine.
"""

from collections.abc import Sequence
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagers
from ledger import Ledger, Result, hardware, package_digest, parser, print_table

from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.report.case import Case
from casa_hyperairi.simulation.scenes import SCENES, Scene


def _scene(name: str, meaning: str, **changes: Any) -> Scene:
    return replace(
        SCENES[name], meaning=meaning, simulation=replace(SCENES[name].simulation, **changes)
    )


JOBS = {
    "galaxy": _scene("galaxy", "A radio galaxy", size=256, nchan=8, integration=60),
    "line": _scene("line", "A line cube, a third of it empty", size=192, nchan=96, integration=300),
    "disk": _scene("disk", "A disk in a thirtieth of its image", size=1500, integration=20),
    "wide": _scene(
        "wide",
        "Points across a square degree",
        **{"size": 1024, "nchan": 4, "field_deg": 1.0, "configs": "b", "dec": 30.0},
        **{"hours": 4.0, "integration": 30.0},
    ),
}


def main(argv: Sequence[str] | None = None) -> dict[str, list[Result]]:
    options = parser(__doc__)
    options.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    args = options.parse_args(argv)
    ledger = Ledger(args.out, args.again)
    imagers.require_wsclean()
    with chdir(ledger.folder), casa_log():
        results = {name: _runs(ledger, name, args.set) for name in args.jobs}
    header = "Job", "Pixels and planes", "thyperairi (s)", "WSClean (s)", "Ratio"
    print_table(header, (_row(JOBS[name], *runs) for name, runs in results.items()))
    print(f"\nWhole processes on {hardware()}: {imagers.versions()}.")
    return results


def _runs(ledger: Ledger, name: str, words: list[str]) -> list[Result]:
    def simulate(folder: Path) -> Result:
        return {"rows": JOBS[name].simulate(folder).rows}

    case = Case.load(ledger.result(f"{name}-case", repr(JOBS[name].simulation), simulate)["folder"])
    given, data = JOBS[name].parameters(case), imagers.case_digest(case)
    wsclean, ours = imagers.everyday_wsclean(case, given), [data, package_digest(), words]
    return [
        ledger.result(name, ours, lambda to: imagers.run_thyperairi(to, given, words)),
        ledger.result(
            f"{name}-wsclean",
            [data, wsclean],
            lambda to: imagers.run_wsclean(to, case, options=wsclean),
        ),
    ]


def _row(scene: Scene, ours: Result, theirs: Result) -> list[str]:
    size, times = scene.simulation.size, (ours["seconds"], theirs["seconds"])
    shape = f"{size} x {size} x {scene.simulation.nchan}"
    return [scene.meaning, shape, *(f"{x:.1f}" for x in times), f"{times[0] / times[1]:.2f}"]


if __name__ == "__main__":
    main()
