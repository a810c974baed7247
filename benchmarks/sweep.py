"""The model's flux for real observations, over image sizes, weightings, and 'mfs' and 'mvc'.

    python benchmarks/sweep.py OUT "vis=target.ms cell=0.04arcsec imsize=[128,256,384]" ...

Each argument gives one observation's parameters, with the sizes to sweep as its imsize. A model
that invents emission shows it by a flux that changes with the size or the weights. The amplitude of
the shortest baselines is the flux too, unless they resolve the source.
"""

import itertools
import shlex
import time
from collections.abc import Sequence
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ledger import Ledger, Result, package_digest, parser, print_table

from casa_hyperairi import thyperairi
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.casa.ms.layout import survey
from casa_hyperairi.casa.ms.planes import read_planes
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.task.call.entry import checked_parameters
from casa_hyperairi.task.call.settings import parse_settings

WEIGHTINGS = {
    "natural": {"weighting": "natural"},
    "briggs0.5": {"weighting": "briggs", "robust": 0.5},
    "briggs0": {"weighting": "briggs", "robust": 0.0},
}
SHORTEST = 200
"""Visibilities, whose mean is the amplitude of the shortest baselines."""


def main(argv: Sequence[str] | None = None) -> dict[str, list[Result]]:
    options = parser(__doc__)
    options.add_argument("observations", nargs="+", metavar="PARAMETERS")
    args = options.parse_args(argv)
    ledger, results, rows = Ledger(args.out, args.again), {}, []
    for words in args.observations:
        given = parse_assignments([*shlex.split(words), *args.set])
        given["vis"], sizes = str(Path(given["vis"]).resolve()), np.atleast_1d(given.pop("imsize"))
        name, runs = Path(given["vis"]).stem, []
        with chdir(ledger.folder), casa_log(speak=False):
            amplitude, planes = _survey(given | {"imsize": int(sizes.max())})
            modes = ("mfs", "mvc") if planes > 1 else ("mfs",)
            for size, weights, mode in itertools.product(sizes.tolist(), WEIGHTINGS, modes):
                call = given | WEIGHTINGS[weights] | {"imsize": size, "specmode": mode}
                label = f"{name}-{size}-{weights}-{mode}"
                runs.append(ledger.result(label, [call, package_digest()], partial(_image, call)))
        results[name] = runs
        rows.append(_row(name, runs, amplitude))
    header = "Observation", "Runs", "Shortest baselines (Jy)", "Median flux (Jy)"
    print_table((*header, "Least and most, over the median", "Runs that call it unmeasured"), rows)
    return results


def _survey(given: dict[str, Any]) -> tuple[float, int]:
    """Return the amplitude of the shortest baselines, and the planes that 'mvc' would make."""
    whole, split = (
        survey(
            parse_settings(checked_parameters(given | {"imagename": "x", "specmode": m})).request
        )
        for m in ("mfs", "mvc")
    )
    with read_planes(whole, [0], solve=False) as reading:
        (term,) = reading.channels
        sample = term.sample(np.zeros_like(term.dirty), 0)
    sample = sample.only(np.argsort(sample.length)[:SHORTEST])
    # A row may be stored as its mirror image, so only the real parts add up.
    amplitude = abs(np.average(sample.data.real, weights=sample.weight))
    return np.nan if whole.mosaic else float(amplitude), len(split.axis.frequencies)


def _image(call: dict[str, Any], folder: Path) -> Result:
    started = time.process_time()
    summary = thyperairi(**call, imagename=str(folder / "out"))
    return {
        "flux": float(np.average(np.nan_to_num(summary["flux"]), weights=summary["sumwt"])),
        "level": max(summary["depth"]["level"]) if summary["depth"] else None,
        "unmeasured": any("no baseline measures" in text for text in summary["warnings"]),
        "cpu_seconds": round(time.process_time() - started, 1),
    }


def _row(name: str, runs: list[Result], amplitude: float) -> list[object]:
    fluxes = np.array([run["flux"] for run in runs])
    median = float(np.median(fluxes))
    spread = f"{fluxes.min() / median:.2f}, {fluxes.max() / median:.2f}" if median else ""
    figures = f"{amplitude:.3g}", f"{median:.3g}", spread
    return [name, len(runs), *figures, sum(run["unmeasured"] for run in runs)]


if __name__ == "__main__":
    main()
