"""The pictures that only some reports have: a mosaic's response, and polarisation."""

from typing import Any

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.casa.ms.request import POWERS
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.report.page import Picture
from casa_hyperairi.report.panels import Scale, SkyFigure, peak_of
from casa_hyperairi.units import frequency_text

_MOST_STICKS = 40
"""Polarisation sticks along a side. More would run together."""


def mosaic_picture(run: FinishedRun) -> Picture:
    channel, product = run.shown[len(run.shown) // 2], run.open("pb")
    response, lit = product.plane(channel), run.has("model") and bool(run.column("flux").any())
    sky = SkyFigure(product, columns=1 + lit)
    sky.add("Response", response, Scale.linear(0, 1, "gain"))
    if lit:
        power = POWERS[run.summary["parameters"]["normtype"]]
        true_sky = run.open("model").plane(channel) / response**power
        scale = Scale.holding([true_sky], run.column("noise")[channel], "pixel")
        sky.add("Model of the true sky", true_sky, scale)
    return Picture.of(
        sky.figure,
        f"Channel {channel}. The noise of the true sky rises as the response falls. Grey pixels "
        "are below pblimit, and have no model.",
    )


def polarisation_pictures(run: FinishedRun) -> list[Picture]:
    """Return the pictures, of which a run of one intensity has none."""
    channel = run.shown[len(run.shown) // 2]
    pictures = [_stokes_picture(part, channel) for part in run.further() if channel in part.filled]
    if run.has("poli"):
        pictures.append(_linear_picture(run, channel))
    if run.has("rm"):
        pictures.append(_rotation_picture(run))
    return pictures


def _stokes_picture(run: FinishedRun, channel: int) -> Picture:
    residual, rms = run.open("residual"), run.column("residual_rms")[channel]
    beam, noise = run.open("psf").beams[channel], np.nan_to_num(run.column("noise")[channel])
    sky = SkyFigure(residual, columns=1 + run.has("model") + run.has("image"))
    if run.has("model"):
        model = run.open("model").plane(channel)
        sky.add(f"Model, {run.stokes}", model, _scale(run, model, noise, "pixel"))
    if run.has("image"):
        restored = run.open("image")
        image = restored.plane(channel)
        scale = _scale(run, image, rms, "beam")
        sky.add(f"Restored image, {run.stokes}", image, scale, restored.beams[channel])
    sky.add(f"Residual, {run.stokes}", residual.plane(channel), Scale.signed(4 * rms, "beam"), beam)
    return Picture.of(
        sky.figure,
        f"{run.stokes} in channel {channel}, {frequency_text(residual.frequencies[channel], 8)}. "
        f"Iterations: {run.summary['iterations']}. Stop reason: {run.summary['stop_reason']}.",
    )


def _scale(run: FinishedRun, image: Image, noise: float, per: str) -> Scale:
    if run.stokes in POLARISED:
        return Scale.signed(max(peak_of(abs(image)), 4 * noise), per)
    return Scale.holding([image], noise, per)


def _linear_picture(run: FinishedRun, channel: int) -> Picture:
    product, angle = run.open("poli"), run.open("pola").plane(channel)
    intensity, beam = product.plane(channel), product.beams[channel]
    rms = run.for_stokes("Q").column("residual_rms")[channel]
    has_total = run.stokes_axis[0] == "I"
    sky = SkyFigure(product, columns=2 + has_total)
    sky.add(
        "Polarised intensity", intensity, Scale.stretched(peak_of(intensity), rms, "beam"), beam
    )
    _draw_sticks(sky.figure.axes[-1], angle, beam.minor / max(product.grid.cell))
    sky.add("Angle", angle, Scale.linear(-90, 90, "degrees", "hsv"))
    if has_total:
        total = run.open("image").plane(channel)
        shown = np.isfinite(angle) & (total > 10 * run.column("residual_rms")[channel])
        share = np.divide(100 * intensity, total, out=np.full_like(total, np.nan), where=shown)
        sky.add("Polarised share", share, Scale.spanning(share, "per cent", "viridis"))
    return Picture.of(
        sky.figure,
        f"Linear polarisation in channel {channel}. The sticks and the angle, from north through "
        "east, are those of the electric field. Grey pixels are too faint.",
    )


def _rotation_picture(run: FinishedRun) -> Picture:
    product = run.open("rm")
    sky, measure, error = SkyFigure(product), product.plane(), run.open("rm.error").plane()
    sky.add("Rotation measure", measure, Scale.spanning(measure, "rad/m²", "turbo"))
    sky.add("Its error", error, Scale.spanning(error, "rad/m²", "viridis"))
    angle = run.open("pola.zero").plane()
    sky.add("Angle without rotation", angle, Scale.linear(-90, 90, "degrees", "hsv"))
    return Picture.of(
        sky.figure,
        "The one Faraday screen that best fits the model of Q and U, smoothed to the beam. Grey "
        "pixels are too faint, or fit no single screen.",
    )


def _draw_sticks(axes: Any, angle: Image, beam_pixels: float) -> None:
    step = max(1, round(beam_pixels), max(angle.shape) // _MOST_STICKS)
    x, y = (step * index for index in np.nonzero(np.isfinite(angle[::step, ::step])))
    turn = np.radians(angle[x, y])
    # East is to the left.
    ends = 0.45 * step * np.array([[-1], [1]])
    axes.autoscale(False)
    axes.plot(x - ends * np.sin(turn), y + ends * np.cos(turn), color="cyan", linewidth=0.7)
