"""Time and score thyperairi's algorithms, WSClean and tclean on the same simulated cases.

    casa-hyperairi simulate case
    python benchmarks/peers.py OUT case --imagers hyperairi wsclean

thyperairi is scored on its model and the two CLEANs on their restored images, as in Tang et al.
"""

import argparse
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path

import imagers
from ledger import Ledger, Result, hardware, package_digest, parser, print_table
from process import WITHOUT_AVX512

from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.report.case import Case
from casa_hyperairi.simulation.simulation import Simulation

ALGORITHMS = ("hyperairi", "airi", "hyperusara", "usara")
PEERS = ("wsclean", "tclean")


def main(argv: Sequence[str] | None = None) -> list[Result]:
    options = parser(__doc__)
    options.add_argument("cases", nargs="+", type=Path, help="folders that hold a case.json")
    names = (*ALGORITHMS, *PEERS)
    options.add_argument("--imagers", nargs="+", choices=names, default=names)
    options.add_argument("--limit", type=float, help="seconds after which a peer is stopped")
    options.add_argument(
        "--no-avx512", action="store_true", help="keep the libraries from AVX-512 and bfloat16"
    )
    args = options.parse_args(argv)
    ledger, cases = Ledger(args.out, args.again), [Case.load(folder) for folder in args.cases]
    with chdir(ledger.folder), casa_log():
        results = [
            _peer(ledger, case, name, args.limit)
            if name in PEERS
            else _ours(ledger, case, name, args)
            for case in cases
            for name in args.imagers
        ]
    _print_scores(results)
    _print_stages([result for result in results if "stages" in result])
    print(f"\nWhole processes on {hardware()}{', AVX-512 off' if args.no_avx512 else ''}.")
    return results


def _ours(ledger: Ledger, case: Case, name: str, args: argparse.Namespace) -> Result:
    def measure(folder: Path) -> Result:
        parameters = case.parameters() | {"deconvolver": name}
        environment = WITHOUT_AVX512 if args.no_avx512 else {}
        if name.endswith("usara"):
            _compile_wavelets(ledger, name, environment)
        cost = imagers.run_thyperairi(folder, parameters, args.set, environment)
        labels = {"case": case.folder.name, "imager": name, "no_avx512": args.no_avx512}
        return labels | cost | case.score(imagers.thyperairi_cube(folder))

    inputs = [imagers.case_digest(case), package_digest(), args.set, args.no_avx512]
    return ledger.result(f"{case.folder.name}-{name}", inputs, measure)


def _compile_wavelets(ledger: Ledger, name: str, environment: dict[str, str]) -> None:
    """Make the first SARA run after an installation, which compiles its kernels, a tiny one."""
    case = imagers.simulated_case(
        ledger, Simulation(size=32, nchan=2, configs="d", integration=3600)
    )
    parameters = case.parameters() | {"deconvolver": name, "niter": 2}
    ledger.result(
        f"warm-up-{name}",
        [package_digest(), environment],
        lambda folder: imagers.run_thyperairi(folder, parameters, environment=environment),
    )


def _peer(ledger: Ledger, case: Case, name: str, limit: float | None) -> Result:
    def measure(folder: Path) -> Result:
        if name == "wsclean":
            cost = imagers.run_wsclean(folder, case, limit)
        else:
            cost = imagers.run_tclean(folder, imagers.mtmfs_parameters(case), limit)
        result = {"case": case.folder.name, "imager": name} | cost
        if not cost["finished"]:
            return result
        cube = (
            imagers.wsclean_cube(folder) if name == "wsclean" else imagers.tclean_cube(folder, case)
        )
        return result | case.score(cube)

    def serves(known: Result) -> bool:
        return bool(known["finished"] or (limit is not None and known["seconds"] >= limit))

    return ledger.result(f"{case.folder.name}-{name}", imagers.case_digest(case), measure, serves)


def _print_scores(results: list[Result]) -> None:
    wsclean = {result["case"]: result for result in results if result["imager"] == "wsclean"}
    header = ["Case", "Imager", "SNR", "logSNR", "sSNR", "Flux", "Iterations"]
    header += ["Time (s)", "Of WSClean's", "Peak memory (GB)"]
    print_table(header, (_row(result, wsclean.get(result["case"])) for result in results))


def _row(result: Result, wsclean: Result | None) -> list[str]:
    formats = {"snr": ".1f", "logsnr": ".1f", "ssnr": ".1f", "flux": ".3f", "iterations": "d"}
    scores = [format(result[key], form) if key in result else "" for key, form in formats.items()]
    bound, share = "" if result["finished"] else "> ", ""
    if wsclean and result is not wsclean and (result["finished"] or wsclean["finished"]):
        share = (
            f"{bound if wsclean['finished'] else '< '}{result['seconds'] / wsclean['seconds']:.2f}"
        )
    cost = [f"{bound}{result['seconds']:.1f}", share, f"{bound}{result['peak_gb']:.2f}"]
    return [result["case"], result["imager"], *scores, *cost]


def _print_stages(results: list[Result]) -> None:
    stages = list({stage: None for result in results for stage in result["stages"]})
    stages = [stage for stage in stages if stage != "total"]
    rows = [
        [result["case"], result["imager"], f"{result['seconds'] - result['stages']['total']:.1f}"]
        + [f"{result['stages'].get(stage, 0):.1f}" for stage in stages]
        for result in results
    ]
    if rows:
        print_table(("Case", "Imager", "outside the task", *stages), rows)
        print("\nSeconds by stage. Time spent in several threads at once counts once for each.")


if __name__ == "__main__":
    main()
