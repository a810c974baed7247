"""The README's figures and its picture: thyperairi, WSClean and tclean on the same scenes.

    python benchmarks/headline.py OUT [--picture docs/clean-and-hyperairi.png]

Every sky lies between the pixels. thyperairi has its defaults, and the CLEANs are multi-scale at
everyday settings (imagers.py). All three are scored on their model: smoothed to the same beam, and
smoothed as suits each best. Times are of whole processes, so run this on an idle machine.
"""

import io
import math
from collections.abc import Mapping, Sequence
from contextlib import chdir
from pathlib import Path

import imagers
import numpy as np
from ledger import Ledger, Result, hardware, package_digest, parser, print_table
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from PIL import Image

from casa_hyperairi.arrays import Cube
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.report.beam_scores import best_smoothed, score_at_beam
from casa_hyperairi.report.case import Case
from casa_hyperairi.report.scores import snr
from casa_hyperairi.simulation.scenes import SCENES

HEADLINE = ("galaxy", "diffuse", "faint", "bright", "gains", "outside")
PICTURED = "galaxy"
COLUMNS = {
    "beam": ("SNR at the beam (dB)", ".1f"),
    "sharp": ("SNR at the best smoothing (dB)", ".1f"),
    "faint": ("Away from bright sources (dB)", ".1f"),
    "flux": ("Flux / true flux", ".2f"),
    "seconds": ("Time (s)", ".1f"),
}


def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, Result]]:
    options = parser(__doc__)
    options.add_argument("--scenes", nargs="+", choices=list(SCENES), default=HEADLINE)
    options.add_argument("--seed", type=int, default=0, help="another gives other skies")
    options.add_argument("--picture", type=Path, help=f"of the {PICTURED} (OUT/headline.png)")
    args = options.parse_args(argv)
    imagers.require_wsclean()
    ledger, results = Ledger(args.out, args.again), {}
    picture = (args.picture or ledger.folder / "headline.png").resolve()
    with chdir(ledger.folder), casa_log(speak=False):
        for name in args.scenes:
            case = _case(ledger, name, args.seed)
            runs = _runs(ledger, name, case, args.set)
            results[name], smoothed = _scored(case, runs)
            if name == PICTURED:
                _save_small(_draw(case, smoothed, results[name]), picture)
    header = ["Scene", *(title for title, _ in COLUMNS.values())]
    print_table(header, (_row(name, runs) for name, runs in results.items()))
    print(f"\nEach cell: thyperairi / WSClean / tclean, as whole processes on {hardware()}.")
    print(imagers.versions())
    if PICTURED in results:
        print(f"Picture: {picture}")
    return results


def _case(ledger: Ledger, name: str, seed: int) -> Case:
    def simulate(folder: Path) -> Result:
        return {"rows": SCENES[name].simulate(folder, seed).rows}

    return Case.load(ledger.result(f"{name}-case", [seed, package_digest()], simulate)["folder"])


def _runs(ledger: Ledger, name: str, case: Case, words: list[str]) -> dict[str, Result]:
    """The CLEANs' results outlive a change of this package, unless that changes the sky."""
    given, data = SCENES[name].parameters(case), imagers.case_digest(case)
    wsclean, tclean = imagers.everyday_wsclean(case, given), imagers.everyday_tclean(case, given)
    return {
        "thyperairi": ledger.result(
            f"{name}-thyperairi",
            [data, package_digest(), words],
            lambda folder: imagers.run_thyperairi(folder, given, words),
        ),
        "WSClean": ledger.result(
            f"{name}-wsclean",
            [data, wsclean],
            lambda folder: imagers.run_wsclean(folder, case, options=wsclean),
        ),
        "tclean": ledger.result(
            f"{name}-tclean",
            [data, tclean | {"vis": case.vis}],
            lambda folder: imagers.run_tclean(folder, tclean),
        ),
    }


def _scored(case: Case, runs: Mapping[str, Result]) -> tuple[dict[str, Result], dict[str, Cube]]:
    """Return each imager's figures, and its model at its best smoothing."""
    ours, truth = runs["thyperairi"]["folder"], case.truth()
    models = {
        "thyperairi": imagers.thyperairi_cube(ours),
        "WSClean": imagers.wsclean_model(runs["WSClean"]["folder"]),
        "tclean": imagers.tclean_model(runs["tclean"]["folder"], case),
    }
    beams = Product.open(ours / f"{imagers.NAME}.psf").beams
    pixels = max(beam.minor for beam in beams) / math.radians(case.cell_arcsec / 3600)
    smoothed = {name: best_smoothed(model, truth, pixels) for name, model in models.items()}
    figures = {
        name: score_at_beam(case, model, beams)
        | {"sharp": snr(smoothed[name], truth), "seconds": runs[name]["seconds"]}
        for name, model in models.items()
    }
    return figures, smoothed


def _row(name: str, runs: Mapping[str, Result]) -> list[str]:
    cells = []
    for key, (title, form) in COLUMNS.items():
        values = [run[key] for run in runs.values()]
        texts = [format(value, form) for value in values]
        if "dB" in title:
            best = format(max(values), form)
            texts = [f"**{text}**" if text == best else text for text in texts]
        nothing_bright = key == "faint" and values == [run["beam"] for run in runs.values()]
        cells.append("" if nothing_bright or np.isnan(values).all() else " / ".join(texts))
    return [SCENES[name].meaning, *cells]


def _draw(case: Case, cubes: Mapping[str, Cube], scores: Mapping[str, Result]) -> Figure:
    truth, middle = case.truth(), len(case.freqs) // 2
    norm = AsinhNorm(5 / case.dynamic_range, 0, float(truth[middle].max()))
    figure = Figure(figsize=(14, 3.5), facecolor="black")
    panels = figure.subplots(1, 4)
    figure.subplots_adjust(0, 0, 1, 1, 0.01)
    for axes, (name, cube) in zip(panels, {"True sky": truth, **cubes}.items(), strict=True):
        axes.imshow(cube[middle].T, origin="lower", cmap="inferno", norm=norm)
        axes.set_axis_off()
        note = f"simulated VLA, {case.freqs[middle] / 1e9:.1f} GHz"
        if name in cubes:
            note = f"model at its best smoothing: {scores[name]['sharp']:.1f} dB"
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
