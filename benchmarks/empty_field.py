"""A compact source in a large, empty image: what deconvolving costs beside the dirty image.

python benchmarks/empty_field.py OUT [--size 8000]
"""

from collections.abc import Sequence
from contextlib import chdir

import imagers
from ledger import Ledger, Result, hardware, package_digest, parser, print_table

from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.simulation.simulation import Simulation

_SOURCE = Simulation(size=128, nchan=1, configs="a", integration=60, dynamic_range=300)


def main(argv: Sequence[str] | None = None) -> dict[str, Result]:
    options = parser(__doc__)
    options.add_argument("--size", type=int, default=8000)
    args = options.parse_args(argv)
    ledger = Ledger(args.out, args.again)

    def run(label: str, words: list[str]) -> Result:
        given = case.parameters() | {"imsize": args.size}
        inputs = [imagers.case_digest(case), package_digest(), args.size, words]
        return ledger.result(label, inputs, lambda at: imagers.run_thyperairi(at, given, words))

    with chdir(ledger.folder), casa_log():
        case = imagers.simulated_case(ledger, _SOURCE)
        results = {"dirty": run("dirty", ["niter=0"]), "deconvolved": run("deconvolved", args.set)}
    rows = [[name, f"{r['seconds']:.0f}", f"{r['peak_gb']:.1f}"] for name, r in results.items()]
    print_table([f"{args.size} x {args.size}", "Time (s)", "Peak memory (GB)"], rows)
    print(f"\nWhole processes on {hardware()}.")
    return results


if __name__ == "__main__":
    main()
