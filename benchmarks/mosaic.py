"""How the cost of a mosaic grows with ten times the pointings over ten times the area.

    python benchmarks/mosaic.py OUT

The pointings lie on a hexagonal grid, each with a point in it and the same number of rows. Every
run makes the same number of iterations. The CPU time and memory of a run on next to no data, which
are those of the imports, are taken off before ratios are formed.
"""

import importlib
import math
import sys
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path

import imagers
from ledger import Ledger, Result, hardware, package_digest, parser, print_table

from casa_hyperairi.casa.log import casa_log

SPACING = 46.0
"""Arcseconds, which is 0.8 of the primary beam's width."""
SIDE = 192.0
"""Arcseconds, of the image of 7 pointings."""


def main(argv: Sequence[str] | None = None) -> list[Result]:
    options = parser(__doc__)
    options.add_argument("--cell", type=float, default=1.0, help="arcseconds")
    options.add_argument("--niter", type=int, default=40)
    args = options.parse_args(argv)
    ledger = Ledger(args.out, args.again)
    words = [f"niter={args.niter}", "tolerance=0", "nthreads=1", *args.set]
    sides = {1: 16} | {n: 2 * round(SIDE * math.sqrt(n / 7) / args.cell / 2) for n in (7, 70)}
    with chdir(ledger.folder), casa_log():
        results = [_run(ledger, *case, args.cell, words) for case in sides.items()]
    header = ("Pointings", "Pixels", "CPU (s)", "Ratio", "Peak memory (GB)", "Ratio")
    print_table(header, [_row(result, *results[:2]) for result in results])
    print(f"\nWhole processes of {args.niter} iterations on one thread of {hardware()}.")
    return results


def _run(ledger: Ledger, count: int, side: int, cell: float, words: list[str]) -> Result:
    # So small an image would go on to load the convex prior, which the others do not.
    words = ["niter=1", *words[1:]] if count == 1 else words

    def measure(folder: Path) -> Result:
        given = {"vis": str(_observe(folder / "mosaic.ms", count)), "gridder": "mosaic"}
        given |= {"imsize": side, "cell": f"{cell}arcsec", "specmode": "mfs"}
        return {"pointings": count, "side": side} | imagers.run_thyperairi(folder, given, words)

    return ledger.result(f"mosaic-{count}", [side, cell, package_digest(), words], measure)


def _observe(path: Path, count: int) -> Path:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    factory = importlib.import_module("mosaic_ms")
    steps = range(-9, 10)
    grid = [(SPACING * (i + j / 2), SPACING * j * math.sqrt(0.75)) for i in steps for j in steps]
    pointings = sorted(grid, key=lambda place: math.hypot(*place))[:count]
    points = [factory.Source(0.1, east + 5.0, north - 3.0) for east, north in pointings]
    band = [factory.Window(100e9, 1e8, 2, "XX YY")]
    options = {"sources": points, "extent": 260.0, "noise": 0.1, "times": 12}
    return Path(factory.make_mosaic(path, pointings, (12.0,) * 30, band, **options))


def _row(result: Result, imports: Result, base: Result) -> list[str]:
    row = [str(result["pointings"]), f"{result['side']} x {result['side']}"]
    for key in ("cpu_seconds", "peak_gb"):
        above, base_above = result[key] - imports[key], base[key] - imports[key]
        ratio = f"{above / base_above:.1f}" if base_above > 0 and result is not imports else ""
        row += [f"{result[key]:.2f}", ratio]
    return row


if __name__ == "__main__":
    main()
