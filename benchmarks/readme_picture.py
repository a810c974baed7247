"""Draw the README's picture: a simulated sky, as CLEAN and HyperAIRI see it.

    python benchmarks/readme_picture.py OUT [--picture docs/clean-and-hyperairi.png]

CLEAN is tclean's multi-scale mtmfs, restored. The picture is of the middle plane, and the scores
under it are of the whole cube.
"""

import io
from collections.abc import Mapping, Sequence
from contextlib import chdir
from pathlib import Path

import imagers
from ledger import Ledger, package_digest, parser
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from PIL import Image

from casa_hyperairi.arrays import Cube
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.report.case import Case
from casa_hyperairi.simulation.simulation import Simulation


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    default = Path(__file__).parent.parent / "docs" / "clean-and-hyperairi.png"
    options.add_argument("--picture", type=Path, default=default)
    options.add_argument("--size", type=int, default=128)
    options.add_argument("--integration", type=float, default=480, help="seconds a row")
    options.add_argument(
        "--oversample", type=int, default=Simulation.oversample, help="as in simulate"
    )
    args = options.parse_args(argv)
    ledger, picture = Ledger(args.out, args.again), args.picture.resolve()
    with chdir(ledger.folder), casa_log():
        simulation = Simulation(
            size=args.size,
            integration=args.integration,
            dynamic_range=3e3,
            oversample=args.oversample,
        )
        case = imagers.simulated_case(ledger, simulation)
        clean = ledger.result(
            "tclean",
            imagers.case_digest(case),
            lambda folder: imagers.run_tclean(folder, imagers.mtmfs_parameters(case)),
        )
        ours = ledger.result(
            "hyperairi",
            [imagers.case_digest(case), package_digest(), args.set],
            lambda folder: imagers.run_thyperairi(folder, case.parameters(), args.set),
        )
        cubes = {
            "CLEAN": imagers.tclean_cube(clean["folder"], case),
            "HyperAIRI": imagers.thyperairi_cube(ours["folder"]),
        }
    _save_small(_draw(case, cubes), picture)
    print(f"Wrote {picture}, {picture.stat().st_size / 1000:.0f} kB.")


def _draw(case: Case, cubes: Mapping[str, Cube]) -> Figure:
    truth, middle = case.truth(), len(case.freqs) // 2
    norm = AsinhNorm(5 / case.dynamic_range, 0, float(truth[middle].max()))
    figure = Figure(figsize=(12, 4), facecolor="black")
    panels = figure.subplots(1, 3)
    figure.subplots_adjust(0, 0, 1, 1, 0.01)
    for axes, (name, cube) in zip(panels, {"True sky": truth, **cubes}.items(), strict=True):
        axes.imshow(cube[middle].T, origin="lower", cmap="inferno", norm=norm)
        axes.set_axis_off()
        note = f"simulated VLA, {case.freqs[middle] / 1e9:.1f} GHz"
        if name in cubes:
            note = "SNR {snr:.1f} dB, logSNR {logsnr:.1f} dB".format(**case.score(cube))
        axes.text(0.03, 0.97, name, size=17, color="white", va="top", transform=axes.transAxes)
        axes.text(0.97, 0.03, note, size=12, color="white", ha="right", transform=axes.transAxes)
    return figure


def _save_small(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=96)
    palette = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    palette.save(path, optimize=True)


if __name__ == "__main__":
    main()
