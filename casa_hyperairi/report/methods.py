"""A paragraph that says how a run's images were made, for the methods of a paper."""

from collections.abc import Iterator

from casa_hyperairi.engine.diagnosis.depth import level_text
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.units import angle_text, flux_text

_NAMES = {"hyperairi": "HyperAIRI", "airi": "AIRI", "hyperusara": "Hyper-uSARA", "usara": "uSARA"}


def methods(run: FinishedRun) -> str:
    return " ".join(_sentences(run))


def _sentences(run: FinishedRun) -> Iterator[str]:
    summary, asked, psf = run.summary, run.summary["parameters"], run.open("psf")
    channel = run.shown[len(run.shown) // 2]
    (nx, ny), beam = psf.grid.shape, psf.beams[channel]
    planes = len(summary["frequencies"])
    robust = f" (robust {asked['robust']:g})" if "briggs" in asked["weighting"] else ""
    yield (
        f"The visibilities were imaged with casa-hyperairi {summary['version']}, an independent "
        f"implementation of {_NAMES[summary['deconvolver']]} as described by Tang, Dabbech, "
        f"Jackson and Wiaux, on {nx} x {ny} pixels of {angle_text(psf.grid.cell[0])} in "
        f"{planes} plane{'s' * (planes != 1)}, with {asked['weighting']} weighting{robust}."
    )
    if "bad_data" in summary["safeguards"]:
        yield "Data that no sky could explain were left out."
    if gains := summary["selfcal"]:
        yield (
            "Antenna gains were solved with the sky. They have an rms of "
            f"{gains['phase_rms']:.2f} degrees and {gains['amplitude_rms']:.2%}."
        )
    if dish := summary["dish"]:
        yield f"A single dish's map, times {dish['applied']:.3f}, was fitted with the visibilities."
    if (depth := summary["depth"]) and depth["basis"] == "hidden":
        yield (
            f"The prior's noise was set to {level_text(depth['level'])}, by how well trial models "
            f"predicted {depth['hidden']} hidden baselines."
        )
    yield (
        f"In channel {channel} the restoring beam is {angle_text(beam.major)} x "
        f"{angle_text(beam.minor)}, and the residual has an rms of "
        f"{flux_text(summary['residual_rms'][channel])}/beam against a thermal "
        f"{flux_text(summary['rms'][channel])}/beam."
    )
    if summary["sharpness"] and run.has("sharp"):
        sharp = run.open("sharp").beams[channel]
        yield (
            f"Errors come from {asked['nrealizations']} simulated observations of skies like the "
            f"model, which is shown at {angle_text(sharp.major)} x {angle_text(sharp.minor)}."
        )
