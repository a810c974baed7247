"""thyperairi against multi-scale tclean on a real observation: flux, residual and pictures.

    python benchmarks/observation.py OUT target.ms --imsize 256 --cell 0.04arcsec

tclean makes one plane of the whole band with scales=[0, 6, 18], nsigma=3 and niter=3000, and is
run only once for each MeasurementSet and setting. Both use natural weighting.
"""

from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path

import imagers
import numpy as np
from ledger import Ledger, Result, hardware, package_digest, parser, print_table

from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.comparison.compare import compare
from casa_hyperairi.comparison.contender import tclean_contender, thyperairi_contender
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.report.page import plain_style
from casa_hyperairi.report.panels import Scale, SkyFigure, peak_of
from casa_hyperairi.units import flux_text

CLEAN = {"deconvolver": "multiscale", "scales": [0, 6, 18], "nsigma": 3.0, "niter": 3000}


def main(argv: Sequence[str] | None = None) -> Result:
    options = parser(__doc__)
    options.add_argument("vis", type=Path, help="a MeasurementSet")
    options.add_argument("--imsize", type=int, default=256)
    options.add_argument("--cell", required=True, help="such as 0.04arcsec")
    for name, default in (("field", ""), ("spw", ""), ("stokes", "I")):
        options.add_argument(f"--{name}", default=default, help="as in tclean")
    args = options.parse_args(argv)
    ledger, vis = Ledger(args.out, args.again), args.vis.resolve()
    shared = {name: getattr(args, name) for name in ("imsize", "cell", "field", "spw", "stokes")}
    shared |= {"vis": str(vis), "weighting": "natural"}
    data = [shared, max((file.stat().st_mtime for file in vis.glob("table.f*")), default=0)]
    with chdir(ledger.folder), casa_log():
        clean = ledger.result(
            f"{vis.stem}-tclean", [data, CLEAN], lambda to: imagers.run_tclean(to, shared | CLEAN)
        )
        result = ledger.result(
            f"{vis.stem}-thyperairi",
            [data, CLEAN, package_digest(), args.set],
            lambda to: imagers.run_thyperairi(to, shared, args.set) | _compare(to, clean),
        )
    cells = {
        "Observation": vis.stem,
        "Model flux": " / ".join(map(flux_text, result["flux"])),
        "Flux ratio": f"{result['flux_ratio']:.2f}",
        "Residual rms a beam": " / ".join(map(flux_text, result["residual_rms"])),
        "Rms ratio": f"{result['residual_ratio']:.2f}",
        "Time (s)": f"{result['seconds']:.0f} / {clean['seconds']:.0f}",
    }
    print_table(list(cells), [list(cells.values())])
    print(f"\nthyperairi / tclean, as whole processes on {hardware()}.")
    print(f"Pictures: {result['folder'] / 'picture.png'}, and the .compare.html beside it.")
    return result


def _compare(folder: Path, clean: Result) -> Result:
    imagename, tcleanname = folder / imagers.NAME, clean["folder"] / imagers.NAME
    figures = compare(imagename, tcleanname, tcleanseconds=clean["seconds"])
    _draw(FinishedRun.load(imagename), str(tcleanname), folder / "picture.png")
    pairs = {
        key: [figures[side][key] for side in ("thyperairi", "tclean")]
        for key in ("flux", "residual_rms")
    }
    return pairs | {key: figures[key] for key in ("flux_ratio", "residual_ratio")}


def _draw(run: FinishedRun, tcleanname: str, path: Path) -> None:
    frequencies = run.column("frequencies")[run.filled]
    sides = thyperairi_contender(run), tclean_contender(tcleanname, frequencies)
    middle, residuals = len(frequencies) // 2, [side.band_residual() for side in sides]
    rms, terms = float(np.nanstd(residuals[1])), (sides[0].terms[middle], sides[1].terms[0])
    models = [side.model(middle) for side in sides]
    images = [term.image.plane(term.channel) for term in terms]
    per_pixel = Scale.stretched(
        peak_of(models[0]), run.column("noise")[run.filled[middle]], "pixel"
    )
    per_beam = Scale.stretched(peak_of(images[0]), rms, "beam")
    with plain_style():
        sky = SkyFigure(run.open("model"), rows=2)
        for row, side in enumerate(sides):
            sky.add(f"{side.name}, model", models[row], per_pixel)
            sky.add(f"{side.name}, restored", images[row], per_beam, terms[row].beam)
            sky.add(f"{side.name}, band's residual", residuals[row], Scale.signed(4 * rms, "beam"))
        sky.figure.savefig(path)


if __name__ == "__main__":
    main()
