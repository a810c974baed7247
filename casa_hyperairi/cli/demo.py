"""`casa-hyperairi demo`: simulate an observation, image it, score it and draw it."""

import argparse
import shlex
from pathlib import Path

from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.comparison.contender import thyperairi_contender
from casa_hyperairi.errors import DataError
from casa_hyperairi.report.beam_scores import score_at_beam
from casa_hyperairi.report.case import Case
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.report.page import plain_style
from casa_hyperairi.report.panels import Scale, SkyFigure
from casa_hyperairi.simulation.simulation import Simulation, simulate
from casa_hyperairi.task.call.wrapper import thyperairi

SIMULATION = Simulation(size=128, nchan=6, hours=4, integration=240)


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="casa-hyperairi demo",
        description="Simulate a small wideband VLA observation, image it, and score the result.",
    )
    parser.add_argument("folder", type=Path, help="receives the data, the products and a picture")
    folder = parser.parse_args(argv).folder
    if not (folder / "case.json").exists() and (taken := next(folder.glob("demo.*"), None)):
        raise DataError(f"{taken} exists and is no part of an earlier demo. Choose another folder.")
    print(f"Simulating a radio galaxy with the VLA in {folder} ...", flush=True)
    with casa_log():
        case = simulate(folder, SIMULATION)
    print(f"Imaging {case.rows * len(case.freqs):,} visibilities ...", flush=True)
    imagename = str(case.folder / "demo")
    summary = thyperairi(**case.parameters(), imagename=imagename, report=True)
    run = FinishedRun(imagename, summary)
    print(f"Done in {summary['seconds']['total']:.0f} s and {summary['iterations']} iterations.")
    _print_scores(case, run)
    _draw(case, run, case.folder / "demo.png")
    print(f"\nPicture: {case.folder / 'demo.png'}\nReport:  {imagename}.report.html")
    print(f"To set it beside tclean: casa-hyperairi compare {shlex.quote(imagename)} --crosscheck")
    return 0


def _print_scores(case: Case, run: FinishedRun) -> None:
    model, beams = run.open("model").cube(), run.open("psf").beams
    at_beam, at_pixels = score_at_beam(case, model, beams), case.score(model)
    print("\nThe model against the true sky")
    print(f"  SNR, both smoothed to the beam {at_beam['beam']:6.1f} dB")
    print(f"  SNR, pixel by pixel            {at_pixels['snr']:6.1f} dB")
    print(f"  Flux over the true flux        {at_beam['flux']:6.3f}")


def _draw(case: Case, run: FinishedRun, path: Path) -> None:
    middle, product = len(case.freqs) // 2, run.open("model")
    truth, restored = case.truth()[middle], thyperairi_contender(run)
    with plain_style():
        sky = SkyFigure(product, columns=2, rows=2)
        scale = Scale.stretched(float(truth.max()), 1 / case.dynamic_range, "pixel")
        sky.add("True sky", truth, scale)
        sky.add("HyperAIRI model", product.plane(middle), scale)
        beam = restored.terms[middle].beam
        sky.add("Its restored image (.image)", restored.per_pixel(middle), scale, beam)
        alpha = run.open("alpha").plane()
        sky.add("Spectral index", alpha, Scale.spanning(alpha, "alpha"))
        sky.figure.savefig(path)
