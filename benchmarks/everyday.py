"""thyperairi on everyday skies: bright points, sources outside, faint emission, a sparse array.

    python benchmarks/everyday.py OUT [--scenes bright sparse] [--seeds 3]

Every sky lies between the pixels, and is scored at the beam. With several seeds, the table has
the mean, and the worst seed's SNR in brackets.
"""

import argparse
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path

import numpy as np
from ledger import Ledger, Result, package_digest, parser, print_table

from casa_hyperairi import HyperAiriError, ParameterError, thyperairi
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.report.beam_scores import score_at_beam
from casa_hyperairi.simulation.scenes import SCENES, Scene
from casa_hyperairi.task.results.summary import fitted_beams

COLUMNS = {
    "beam": ("SNR at the beam (dB)", ".1f"),
    "flux": ("Flux", ".3f"),
    "faint": ("Faint SNR (dB)", ".1f"),
    "faint_flux": ("Faint flux", ".2f"),
    "stray": ("Stray flux", ".3f"),
    "residual": ("Residual / noise", ".2f"),
    "iterations": ("Iterations", ".0f"),
}


def add_scene_options(options: argparse.ArgumentParser) -> None:
    options.add_argument("--scenes", nargs="*", choices=list(SCENES), default=list(SCENES))
    options.add_argument("--seeds", type=int, default=1, help="how many skies of each kind")


def main(argv: Sequence[str] | None = None) -> dict[str, list[Result]]:
    options = parser(__doc__)
    add_scene_options(options)
    args = options.parse_args(argv)
    ledger, extra = Ledger(args.out, args.again), parse_assignments(args.set)

    def result(name: str, seed: int) -> Result:
        inputs = [args.set, package_digest()]
        return ledger.result(
            f"{name}-{seed}", inputs, lambda folder: _measure(folder, SCENES[name], seed, extra)
        )

    with chdir(ledger.folder), casa_log(speak=False):
        results = {name: [result(name, seed) for seed in range(args.seeds)] for name in args.scenes}
    header = ["Scene", *(title for title, _ in COLUMNS.values()), "Runs that warned"]
    print_table(header, [_row(name, runs) for name, runs in results.items()])
    return results


def _measure(folder: Path, scene: Scene, seed: int, extra: Result) -> Result:
    case = scene.simulate(folder, seed)
    try:
        summary = thyperairi(**scene.parameters(case) | extra, imagename=str(folder / "out"))
    except ParameterError:
        raise
    except HyperAiriError as error:
        return {"failed": str(error)}
    model = Product.open(summary["products"]["model"]).cube()
    return score_at_beam(case, model, fitted_beams(summary)) | {
        "residual": float(np.mean(np.divide(summary["residual_rms"], summary["rms"]))),
        "iterations": summary["iterations"],
        "warnings": [text for text in summary["warnings"] if not text.startswith("CASA says")],
    }


def _row(name: str, runs: list[Result]) -> list[str]:
    if failures := sum("failed" in run for run in runs):
        return [name, f"{failures} of {len(runs)} failed", *[""] * len(COLUMNS)]
    cells = []
    for key, (title, form) in COLUMNS.items():
        values = np.array([run[key] for run in runs])
        worst = f" ({values.min():{form}})" if "dB" in title and len(runs) > 1 else ""
        cells.append("" if np.isnan(values).any() else f"{values.mean():{form}}{worst}")
    return [name, *cells, f"{sum(bool(run['warnings']) for run in runs)} of {len(runs)}"]


if __name__ == "__main__":
    main()
