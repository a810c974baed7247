"""IMAGENAME.report.html: one page that shows what a run did to the data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.diagnosis.checks import Diagnosis
from casa_hyperairi.engine.diagnosis.dish import DishFit
from casa_hyperairi.report import plots
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.report.methods import methods
from casa_hyperairi.report.page import Picture, plain_style, write_page
from casa_hyperairi.report.panels import Scale, SkyFigure, peak_of
from casa_hyperairi.report.pictures import mosaic_picture, polarisation_pictures
from casa_hyperairi.units import angle_text, frequency_text


def write_report(
    summary: Mapping[str, Any],
    diagnosis: Diagnosis | None,
    defaults: Mapping[str, Any],
    gains: Gains | None = None,
    images: tuple[Image, Image] | None = None,
    dish: DishFit | None = None,
) -> Path:
    """Write the page from a run's products. There is no diagnosis if nothing was deconvolved.

    `images` are restored ones, without the `gains` and with them.
    """
    run = FinishedRun(summary["imagename"], summary)
    psf = run.open("psf")
    with plain_style():
        sections = _sections(run, diagnosis) if run.has("residual") else {}
        if dish:
            sections["Single dish"] = [_dish_picture(run, dish)]
        if gains and images:
            sections["Self-calibration"] = [
                _gains_picture(run, gains),
                _effect_picture(run, images),
            ]
    path, given = Path(f"{run.imagename}.report.html"), summary["parameters"]
    defaults = {name: value for name, value in given.items() if value == defaults[name]}
    write_page(
        path,
        Path(__file__).with_name("report.html"),
        name=Path(run.imagename).name,
        product=psf,
        title=run.title,
        summary=summary,
        parts=[run.for_stokes(name) for name in run.stokes_axis],
        warnings=dict.fromkeys([*summary["warnings"], *(diagnosis.warnings if diagnosis else ())]),
        methods=methods(run) if diagnosis else "",
        checked=diagnosis is not None,
        sections=sections,
        parameters={name: value for name, value in given.items() if name not in defaults},
        defaults=defaults,
    )
    return path


def _sections(run: FinishedRun, diagnosis: Diagnosis | None) -> dict[str, list[Picture]]:
    """Return the pictures that this run's products allow, by heading."""
    knows_noise = np.isfinite(run.column("rms")).any()
    intensity = not run.is_polarised
    return {
        f"Images{run.label}": [_plane_picture(run, channel) for channel in run.shown]
        if intensity
        else [],
        "Mosaic": [mosaic_picture(run)] if run.has("weight") else [],
        "Spectral index": [_index_picture(run)] if intensity and run.has("alpha") else [],
        "Polarisation": polarisation_pictures(run),
        "Is it real?": [_error_picture(run)] if run.has("sharp") else [],
        f"Spectrum and residual{run.label}": [_spectrum_picture(run)] if knows_noise else [],
        f"Visibilities and convergence{run.label}": [_fit_picture(run, diagnosis)]
        if diagnosis
        else [],
    }


def _plane_picture(run: FinishedRun, channel: int) -> Picture:
    residual = run.open("residual")
    rms = run.column("residual_rms")[channel]
    sky = SkyFigure(residual, columns=1 + run.has("model") + run.has("image"))
    if run.has("model"):
        model, noise = run.open("model").plane(channel), run.column("noise")[channel]
        sky.add("Model", model, Scale.holding([model], noise, "pixel"))
    if run.has("image"):
        restored = run.open("image")
        image = restored.plane(channel)
        scale = Scale.holding([image], rms, "beam")
        sky.add("Restored image", image, scale, restored.beams[channel])
    beam = run.open("psf").beams[channel]
    sky.add("Residual", residual.plane(channel), Scale.signed(4 * rms, "beam"), beam)
    frequency = frequency_text(residual.frequencies[channel], 8)
    return Picture.of(sky.figure, f"Channel {channel}, {frequency}. The white ellipse is the beam.")


def _gains_picture(run: FinishedRun, gains: Gains) -> Picture:
    figure, (left, right) = plots.pair()
    hours, figures = (gains.times - gains.times[0]) / 3600, run.summary["selfcal"]
    left.plot(hours, np.degrees(np.angle(np.exp(1j * gains.phase.T))), ".", markersize=2)
    right.plot(hours, gains.amplitude.T, ".", markersize=2)
    left.set(title="Phases", xlabel="Hours from the start", ylabel="Degrees")
    right.set(title="Amplitudes", xlabel="Hours from the start", ylabel="Gain")
    return Picture.of(
        figure,
        f"One colour for each antenna. The gains scale the data by {figures['flux_scale']:.3f} in "
        f"the mean. The fit had moved the sky by {angle_text(gains.drift)}, which was undone.",
    )


def _effect_picture(run: FinishedRun, images: tuple[Image, Image]) -> Picture:
    sky = SkyFigure(run.open("residual"), columns=2)
    scale = Scale.holding(list(images), float(np.nanmin(run.column("residual_rms"))), "beam")
    for title, image in zip(("Before", "After"), images, strict=True):
        sky.add(title, image, scale)
    caption = (
        "The final model restored with the residual of the data as they came, and as corrected."
    )
    return Picture.of(sky.figure, f"{caption} Each is the mean of the planes.")


def _index_picture(run: FinishedRun) -> Picture:
    product = run.open("model.tt0")
    sky, intensity = SkyFigure(product), product.plane()
    alpha, error = (run.open(suffix).plane() for suffix in ("alpha", "alpha.error"))
    scale = Scale.holding([intensity], run.noise, "pixel")
    sky.add(f"Model at {frequency_text(run.summary['reffreq'])}", intensity, scale)
    sky.add("Spectral index", alpha, Scale.spanning(alpha, "alpha"))
    sky.add("Its error", error, Scale.spanning(error, "standard deviation", "viridis"))
    caption = "Brightness goes as frequency to the power alpha. Grey pixels are too faint to fit."
    if np.isfinite(error).any() and np.nanmin(error) > 1:
        caption += " Every error is above 1: these data say little about the spectral index."
    return Picture.of(sky.figure, caption)


def _dish_picture(run: FinishedRun, fit: DishFit) -> Picture:
    sky, scale = SkyFigure(run.open("residual"), columns=2), run.summary["dish"]
    sky.add("The dish's map", fit.data, Scale.holding([fit.data], peak_of(fit.data) / 10, "beam"))
    sky.add("Less the model", fit.residual, Scale.signed(peak_of(abs(fit.residual)), "beam"))
    found = (
        f"Where both measure the same spacings, it needs {scale['fitted']:.3f} "
        f"\N{PLUS-MINUS SIGN} {scale['error']:.3f}."
        if scale["fitted"]
        else "The spacings overlap too little to check that."
    )
    return Picture.of(
        sky.figure,
        "Means of the planes, for the dish's own beam, without the sky beyond the model. The map "
        f"was multiplied by {scale['applied']:.3f}. {found}",
    )


def _error_picture(run: FinishedRun) -> Picture:
    channel, product = run.shown[len(run.shown) // 2], run.open("sharp")
    sharp, error = product.plane(channel), run.open("sharp.error").plane(channel)
    noise, beam = float(np.nanmedian(error)), product.beams[channel]
    sky = SkyFigure(product)
    sky.add("Sharp image", sharp, Scale.holding([sharp], noise, "beam"), beam)
    sky.add("Its error", error, Scale.stretched(peak_of(error), noise, "beam"))
    sky.add("Image over error", abs(sharp) / error, Scale.linear(0, 20, "ratio"))
    return Picture.of(
        sky.figure,
        f"Channel {channel} at {run.summary['sharpness']:.2f} of the beam's width, which is the "
        "finest that the draws support. The error includes the prior's bias. Before you claim a "
        "gap or a ring, test a sky without it with nulltest.",
    )


def _spectrum_picture(run: FinishedRun) -> Picture:
    frequencies = run.column("frequencies")
    figure, right = plots.spectra_and_space(frequencies, {"model": run.column("flux")})
    spectrum = "The spectrum is the model's total flux. " if len(frequencies) > 1 else ""
    residual, rms = run.open("residual"), run.column("rms")
    plots.histogram(right, (residual.plane(channel) / rms[channel] for channel in run.filled))
    return Picture.of(
        figure,
        f"{spectrum}The histogram is of the residual pixels of all planes, each in units of "
        "the noise that was measured in its visibilities.",
    )


def _fit_picture(run: FinishedRun, diagnosis: Diagnosis) -> Picture:
    figure, (left, right) = plots.pair()
    # No pointing of a mosaic sees the whole of its flux.
    flux = None if run.has("weight") else abs(run.column("flux")[diagnosis.channel])
    plots.amplitudes(left, diagnosis.amplitudes, flux)
    plots.convergence(right, run.summary["history"])
    return Picture.of(
        figure,
        f"Left: a sample of the visibilities of channel {diagnosis.channel}. Noise raises single "
        "amplitudes; the binned data are averaged along the model's phase, which removes that "
        "bias. Right: the iterations.",
    )
