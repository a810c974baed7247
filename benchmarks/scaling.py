"""How time and memory grow with ten times the visibilities, the pixels or the planes.

    python benchmarks/scaling.py OUT

Every run makes the same number of iterations. The time and memory of a run on next to no data,
which are those of the imports, are taken off before ratios are formed.
"""

from collections.abc import Sequence
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import imagers
from ledger import Ledger, Result, hardware, package_digest, parser, print_table

from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.simulation.simulation import Simulation

ITERATION_STAGES = ("fft", "spectra", "denoiser")


def main(argv: Sequence[str] | None = None) -> list[Result]:
    options = parser(__doc__)
    options.add_argument("--size", type=int, default=256, help="pixels a side of the base case")
    options.add_argument("--nchan", type=int, default=4, help="planes of the base case")
    options.add_argument("--integration", type=float, default=60, help="seconds a row")
    options.add_argument("--niter", type=int, default=30)
    args = options.parse_args(argv)
    ledger = Ledger(args.out, args.again)
    base = Simulation(size=args.size, nchan=args.nchan, integration=args.integration, configs="a")
    simulations = {
        "imports": replace(base, size=32, nchan=3, integration=3600),
        "base": base,
        "10x visibilities": replace(base, integration=base.integration / 10),
        "10x pixels": replace(base, size=2 * round(base.size * 10**0.5 / 2)),
        "10x planes": replace(base, nchan=10 * base.nchan),
    }
    words = [f"niter={args.niter}", "tolerance=0", *args.set]
    with chdir(ledger.folder), casa_log():
        results = [_run(ledger, *entry, words) for entry in simulations.items()]
    header = ("Case", "Pixels", "Visibilities", "Time (s)", "Ratio", "Peak memory (GB)", "Ratio")
    rows = [_row(result, *results[:2]) for result in results]
    print_table((*header, "An iteration (ms)"), rows)
    print(f"\nWhole processes of {args.niter} iterations on {hardware()}. An iteration's time is")
    print("that of its convolutions, spectral fit and denoiser, summed over threads.")
    return results


def _run(ledger: Ledger, label: str, simulation: Simulation, words: list[str]) -> Result:
    case = imagers.simulated_case(ledger, simulation)

    def measure(folder: Path) -> Result:
        shape = f"{case.imsize} x {case.imsize} x {len(case.freqs)}"
        labels = {"case": label, "shape": shape, "visibilities": case.rows * len(case.freqs)}
        return labels | imagers.run_thyperairi(folder, case.parameters(), words)

    inputs = [imagers.case_digest(case), package_digest(), words]
    return ledger.result(label.replace(" ", "-"), inputs, measure)


def _row(result: Result, imports: Result, base: Result) -> list[str]:
    row = [result["case"], result["shape"], f"{result['visibilities']:,}"]
    for key in ("seconds", "peak_gb"):
        above, base_above = result[key] - imports[key], base[key] - imports[key]
        ratio = f"{above / base_above:.1f}" if base_above > 0 and result is not imports else ""
        row += [f"{result[key]:.2f}", ratio]
    iterating = sum(result["stages"].get(stage, 0) for stage in ITERATION_STAGES)
    return [*row, f"{1000 * iterating / result['iterations']:.1f}"]


if __name__ == "__main__":
    main()
