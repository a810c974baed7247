"""Whether HyperAIRI ever runs away, and whether .alpha.error is calibrated, on many small cases.

    python benchmarks/robustness.py OUT

Each case is imaged with the default parameters and then taken on to ten times the iterations.
Flux is over the true sky's total, which configuration A alone measures only in part.
"""

from collections.abc import Sequence
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
from ledger import Ledger, Result, package_digest, parser, print_table

from casa_hyperairi import thyperairi
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.report.case import Case, read_fits_cube
from casa_hyperairi.simulation.simulation import Simulation, simulate

DEPTHS = (30, 300, 3e3, 1e4, 1e5)
TRACKS = (
    {"configs": "ac", "hours": 6.0, "integration": 900.0},
    {"configs": "a", "hours": 0.25, "integration": 150.0},
    {"configs": "a", "hours": 4.0, "integration": 600.0},
)
ALPHAS = (-0.7, -3.0, 4.0, 0.0, -1.5, 2.0, -0.7)


def cases(count: int, size: int, first_seed: int, oversample: int) -> list[Simulation]:
    """Cycle through lists of coprime lengths, so that the settings mix. The last sky is empty."""
    made = [
        Simulation(
            sky="points" if k % 4 == 3 else "galaxy",
            size=size,
            nchan=4,
            dynamic_range=DEPTHS[k % 5],
            alpha=ALPHAS[k % 7],
            dec=10.0 + 13 * k % 60,
            gain_error=0.01 if k % 11 in (2, 7) else 0.0,
            seed=first_seed + k,
            oversample=oversample,
            **TRACKS[k % 3],
        )
        for k in range(count)
    ]
    return [*made, replace(made[0], sky="empty")]


def main(argv: Sequence[str] | None = None) -> list[Result]:
    options = parser(__doc__)
    options.add_argument("--count", type=int, default=20)
    options.add_argument("--size", type=int, default=64)
    options.add_argument("--seed", type=int, default=600, help="of the first case")
    options.add_argument("--longer", type=int, default=10, help="times the iterations")
    options.add_argument(
        "--oversample", type=int, default=Simulation.oversample, help="as in simulate"
    )
    args = options.parse_args(argv)
    ledger, extra = Ledger(args.out, args.again), parse_assignments(args.set)
    with chdir(ledger.folder), casa_log():
        results = [
            ledger.result(
                f"case{case.seed}",
                [repr(case), args.longer, args.set, package_digest()],
                lambda folder, case=case: _measure(folder, case, args.longer, extra),
            )
            for case in cases(args.count, args.size, args.seed, args.oversample)
        ]
    _print(results[:-1], results[-1])
    return results


def _measure(folder: Path, simulation: Simulation, longer: int, extra: Result) -> Result:
    case = simulate(folder, simulation)
    parameters = case.parameters() | {"reffreq": f"{np.exp(np.log(case.freqs).mean())}Hz"} | extra
    summary = thyperairi(**parameters, imagename=str(folder / "out"))
    result = {"case": vars(simulation), "iterations": summary["iterations"]}
    if simulation.sky == "empty":
        return result | {"flux_over_rms": float(np.max(np.divide(summary["flux"], summary["rms"])))}
    result |= {"default": _scores(case, "out"), "coverage": _coverage(case)}
    more = {"niter": longer * summary["iterations"], "tolerance": 0.0}
    warnings = thyperairi(**parameters | more, imagename=str(folder / "out"))["warnings"]
    return result | {"longer": _scores(case, "out"), "retreated": "diverged" in str(warnings)}


def _scores(case: Case, name: str) -> Result:
    return case.score(Product.open(case.folder / f"{name}.model").cube())


def _coverage(case: Case) -> list[int]:
    """Count the true sky's unmasked pixels that lie within the error, and all of them."""
    alpha, error = (
        Product.open(case.folder / f"out.{s}").cube()[0] for s in ("alpha", "alpha.error")
    )
    chosen = (error > 0) & (case.truth().min(axis=0) > 0)
    distance = abs(alpha - read_fits_cube(case.folder / "alpha.fits")[0])
    return [int((distance <= error)[chosen].sum()), int(chosen.sum())]


def _print(results: list[Result], empty: Result) -> None:
    rows = []
    for result in results:
        case, default, longer = result["case"], result["default"], result["longer"]
        within, pixels = result["coverage"]
        rows.append(
            [
                f"{case['sky']}, {case['configs'].upper()}, {case['hours']:g} h",
                *(f"{case[name]:g}" for name in ("dynamic_range", "alpha", "gain_error")),
                result["iterations"],
                *(f"{scores['flux']:.3f}" for scores in (default, longer)),
                *(f"{default[s]:.1f} ({longer[s] - default[s]:+.2f})" for s in ("snr", "logsnr")),
                f"{within / pixels:.0%}" if pixels else "",
            ]
        )
    header = ["Case", "Depth", "alpha", "Gains", "Iterations", "Flux", "Flux, longer"]
    print_table([*header, "SNR (longer)", "logSNR (longer)", "Within alpha.error"], rows)
    within, pixels = np.sum([result["coverage"] for result in results], axis=0)
    print(f"\n{within / pixels:.1%} of all {pixels} pixels lie within .alpha.error.")
    means = (np.mean([r["default"][s] for r in results]) for s in ("snr", "logsnr", "ssnr"))
    print("Mean SNR, logSNR and sSNR: {:.1f}, {:.1f} and {:.1f} dB.".format(*means))
    print(f"Runs that diverged and backed off: {sum(result['retreated'] for result in results)}.")
    print(f"Pure noise: the model's flux is {empty['flux_over_rms']:.2g} times the image rms.")


if __name__ == "__main__":
    main()
