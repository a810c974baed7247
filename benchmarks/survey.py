"""A survey field with a strong w-term: its time, its memory, and the fluxes at its edge.

    python benchmarks/survey.py OUT [--size 4096]

The VLA's C configuration at 1 to 1.7 GHz has the resolution of the ASKAP field of Tang et al.,
and 4096 pixels span 4 degrees. A smaller image is observed at lower frequencies, so that w turns
the phase at its edge just as far, up to a field of 40 degrees. The sky is points, whose
visibilities are direct sums that owe nothing to the gridder.
"""

from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path

import imagers
import numpy as np
from ledger import Ledger, Result, hardware, package_digest, parser, print_table

from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.casa.simulator import read_track
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.report.case import Case
from casa_hyperairi.simulation.simulation import Simulation

_BOX = 3
"""Half the side of the box in which a point's flux is summed."""


def main(argv: Sequence[str] | None = None) -> Result:
    options = parser(__doc__)
    options.add_argument("--size", type=int, default=4096)
    options.add_argument("--nchan", type=int, default=8)
    options.add_argument("--integration", type=float, default=20, help="seconds a row")
    options.add_argument("--dynamic-range", type=float, default=1e4, help="as in simulate")
    options.add_argument(
        "--oversample", type=int, default=Simulation.oversample, help="as in simulate"
    )
    args = options.parse_args(argv)
    ledger = Ledger(args.out, args.again)
    simulation = Simulation(
        sky="points",
        size=args.size,
        nchan=args.nchan,
        field_deg=min(40, 4 * 4096 / args.size),
        dynamic_range=args.dynamic_range,
        configs="c",
        dec=45,
        integration=args.integration,
        oversample=args.oversample,
    )
    with chdir(ledger.folder), casa_log():
        case = imagers.simulated_case(ledger, simulation)
        inputs = [imagers.case_digest(case), package_digest(), args.set]
        result = ledger.result("survey", inputs, lambda folder: _measure(folder, case, args.set))
    cells = {
        "Pixels": f"{args.size} x {args.size} x {args.nchan}",
        "Field (deg)": f"{simulation.field_deg:.1f}",
        "w at the corner (turns)": f"{result['w_turns']:.1f}",
        "Iterations": result["iterations"],
        "Major cycles": result["major_cycles"],
        "Time (s)": f"{result['seconds']:.0f}",
        "Peak memory (GB)": f"{result['peak_gb']:.1f}",
        "Edge flux / true": "{:.3f} to {:.3f}".format(*result["edge_flux"]),
        "Total flux / true": f"{result['flux']:.3f}",
    }
    print_table(list(cells), [list(cells.values())])
    print(f"\nA whole process on {hardware()}.")
    return result


def _measure(folder: Path, case: Case, words: list[str]) -> Result:
    cost = imagers.run_thyperairi(folder, case.parameters(), words)
    model, truth = Product.open(folder / f"{imagers.NAME}.model"), case.truth()
    points = np.argwhere(truth[0])
    outer = points[np.abs(points / case.imsize - 0.5).max(axis=1) > 0.4]
    boxes = [tuple(slice(max(0, i - _BOX), i + _BOX + 1) for i in point) for point in outer]
    ratios, flux = [], 0.0
    for channel, true in enumerate(truth):
        plane = model.plane(channel)
        ratios += [float(plane[box].sum() / true[box].sum()) for box in boxes]
        flux += float(plane.sum(dtype=np.float64) / truth.sum(dtype=np.float64))
    longest_w = np.abs(read_track(case.folder / case.vis[0]).uvw[:, 2]).max()
    turns = longest_w * case.freqs[-1] / LIGHT_SPEED * (1 - np.sqrt(1 - model.grid.radius**2))
    return cost | {"edge_flux": [min(ratios), max(ratios)], "flux": flux, "w_turns": float(turns)}


if __name__ == "__main__":
    main()
