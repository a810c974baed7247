"""A mosaic's response, and the true sky that follows from it."""

from casa_hyperairi.casa.ms.request import POWERS
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.report.page import Picture
from casa_hyperairi.report.panels import Scale, SkyFigure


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
