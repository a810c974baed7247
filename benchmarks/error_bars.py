"""Do the error bars hold the truth? Shares of true values within one and two errors.

    python benchmarks/error_bars.py OUT [--scenes galaxy disk] [--seeds 2]

They should be 68% and 95%. Pixels are those of the middle plane of `.sharp` above three errors,
regions are 40 circles of 1 to 4 beams round such pixels, and indices those of `.alpha`.
"""

import math
from collections.abc import Sequence
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
from ledger import Ledger, Result, package_digest, parser, print_table

from casa_hyperairi import measure, thyperairi
from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.uncertainty.sharp import smoothed
from casa_hyperairi.report.case import Case, read_fits_cube
from casa_hyperairi.simulation.scenes import SCENES, Canvas, Scene


def _cloud_and_core(canvas: Canvas) -> None:
    canvas.cloud(0, 0.45, 15)
    canvas.point(0.11, 3000)


def _rings(canvas: Canvas) -> None:
    canvas.gaussian(0, 2, 1000)
    for radius, width, brightness in ((0.18, 0.5, 150), (0.3, 1.5, 30)):
        canvas.ring(radius, width, brightness)


SKIES = {name: SCENES[name] for name in ("galaxy", "bright", "diffuse", "faint")} | {
    "core": Scene("A point of 3,000 sigma on a cloud of 15", _cloud_and_core),
    "rings": replace(SCENES["bright"], meaning="A core in two rings", draw=_rings),
}
COLUMNS = "pixels", "regions", "indices"


def main(argv: Sequence[str] | None = None) -> dict[str, list[Result]]:
    options = parser(__doc__)
    options.add_argument("--scenes", nargs="+", choices=SKIES, default=list(SKIES))
    options.add_argument("--seeds", type=int, default=2)
    args = options.parse_args(argv)
    ledger, extra = (
        Ledger(args.out, args.again),
        {"nrealizations": 16} | parse_assignments(args.set),
    )

    def result(name: str, seed: int) -> Result:
        inputs = [seed, extra, package_digest()]
        return ledger.result(name, inputs, lambda to: _measure(to, SKIES[name], seed, extra))

    with chdir(ledger.folder), casa_log():
        results = {name: [result(name, seed) for seed in range(args.seeds)] for name in args.scenes}
    rows = [_row(SKIES[name].meaning, runs) for name, runs in results.items()]
    rows.append(_row("Mean", [run for runs in results.values() for run in runs]))
    header = "Sky", *(f"{name.title()} (%)" for name in COLUMNS), "Sharpness", "Cost, in runs"
    print_table(header, rows)
    return results


def _measure(folder: Path, scene: Scene, seed: int, extra: Result) -> Result:
    case, name = scene.simulate(folder, seed), str(folder / "out")
    seconds = thyperairi(**scene.parameters(case) | extra, imagename=name)["seconds"]
    cost = seconds["realizations"] / (seconds["total"] - seconds["realizations"])
    return distances(case, name) | {"cost": cost}


def distances(case: Case, name: str) -> Result:
    """Return the shares of a run's figures that are within one and two errors of the truth."""
    middle, rng = len(case.freqs) // 2, np.random.default_rng(0)
    sharp, wide = Product.open(f"{name}.sharp"), Product.open(f"{name}.psf").beams[middle]
    image, error = sharp.plane(middle), Product.open(f"{name}.sharp.error").plane(middle)
    truth, beam, cell = case.bandlimited_truth()[middle], sharp.beams[middle], sharp.grid.cell
    lit, regions, (x, y) = (error > 0) & (image > 3 * error), [], np.indices(truth.shape)
    for px, py in rng.permutation(np.argwhere(lit))[:40]:
        radius = round(rng.uniform(1, 4) * wide.major / cell[0]) + 0.3
        found = measure(name, f"circle[[{px}pix, {py}pix], {radius}pix]")
        true = truth[np.hypot(x - px, y - py) < radius].sum()
        regions.append((found["flux"][middle] - true) / found["flux_error"][middle])
    alpha, spread = (Product.open(f"{name}.{kind}").plane(0) for kind in ("alpha", "alpha.error"))
    indices = (alpha - read_fits_cube(case.folder / "alpha.fits")[0]) / spread
    return {
        "pixels": _shares((image - smoothed(Sky(truth), beam, cell))[lit] / error[lit]),
        "regions": _shares(np.array(regions)),
        "indices": _shares(indices[lit & np.isfinite(indices)]),
        "bias": float(np.mean(regions)),
        "sharpness": math.sqrt(beam.area / wide.area),
    }


def _shares(distances: Vector) -> list[float]:
    return [float(np.mean(abs(distances) < n)) if distances.size else math.nan for n in (1, 2)]


def _row(title: str, runs: list[Result]) -> list[str]:
    shares = (np.nanmean([run[name] for run in runs], axis=0) for name in COLUMNS)
    sharpness, cost = (np.mean([run[key] for run in runs]) for key in ("sharpness", "cost"))
    return [
        title,
        *(f"{100 * a:.0f}, {100 * b:.0f}" for a, b in shares),
        f"{sharpness:.2f}",
        f"{cost:.1f}",
    ]


if __name__ == "__main__":
    main()
