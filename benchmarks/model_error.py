"""What .model.error captures, on a simulated sky that is observed many times.

    python benchmarks/model_error.py OUT

The map of one observation is set against two things, in pixels grouped by their true brightness:
the scatter of the models of independent observations, and the model's distance from the truth.
With --gain-error every observation also has its own calibration errors.
"""

from collections.abc import Sequence
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
from ledger import Ledger, Result, package_digest, parser, print_table

from casa_hyperairi import thyperairi
from casa_hyperairi.arrays import Cube, Mask
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.simulation.simulation import Simulation, simulate

LEVELS = {"1 to 10": (1, 10), "10 to 100": (10, 100), "above 100": (100, np.inf)}
"""True brightness over the noise."""


def main(argv: Sequence[str] | None = None) -> Result:
    options = parser(__doc__)
    options.add_argument("--size", type=int, default=64)
    options.add_argument("--count", type=int, default=8, help="observations, and realisations")
    options.add_argument("--gain-error", type=float, default=0.0)
    options.add_argument(
        "--oversample", type=int, default=Simulation.oversample, help="as in simulate"
    )
    args = options.parse_args(argv)
    ledger = Ledger(args.out, args.again)
    simulation = Simulation(
        oversample=args.oversample,
        size=args.size,
        nchan=4,
        dynamic_range=1e3,
        integration=1200,
        gain_error=args.gain_error,
    )
    inputs = [repr(simulation), args.count, args.set, package_digest()]
    with chdir(ledger.folder), casa_log():
        result = ledger.result(
            "model-error", inputs, lambda to: _measure(to, simulation, args.count, args.set)
        )
    header = ("True brightness / noise", "Pixels", "Map / true scatter", "Distance / map")
    print_table((*header, "Truth within 3 x map"), result["rows"])
    print("\nThe two ratios are of rms values over the pixels.")
    return result


def _measure(folder: Path, simulation: Simulation, count: int, words: list[str]) -> Result:
    models = []
    for draw in range(count):
        case = simulate(folder / str(draw), replace(simulation, noise_seed=draw))
        parameters = case.parameters()
        parameters.update(seed=100 * draw, nrealizations=0 if draw else count)
        thyperairi(**parameters | parse_assignments(words), imagename=str(case.folder / "out"))
        models.append(Product.open(case.folder / "out.model").cube())
    error, truth = Product.open(folder / "0" / "out.model.error").cube(), case.truth()
    scatter, distance = np.std(models, axis=0, ddof=1), np.abs(models[0] - truth)
    level, rows = truth * case.dynamic_range, []
    for label, (low, high) in LEVELS.items():
        chosen = (low <= level) & (level < high)
        ratios = _ratio(error, scatter, chosen), _ratio(distance, error, chosen)
        covered = np.mean(distance[chosen] <= 3 * error[chosen])
        rows.append([label, int(chosen.sum()), *ratios, f"{covered:.0%}"])
    return {"rows": rows}


def _ratio(first: Cube, second: Cube, chosen: Mask) -> float:
    return round(float(np.linalg.norm(first[chosen]) / np.linalg.norm(second[chosen])), 2)


if __name__ == "__main__":
    main()
