"""The page that `compare` writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.comparison.clean_run import tclean_record
from casa_hyperairi.comparison.common_view import View
from casa_hyperairi.comparison.contender import Contender
from casa_hyperairi.comparison.crosscheck_page import (
    crosscheck_pictures,
    crosscheck_rows,
    findings,
    length_rows,
)
from casa_hyperairi.comparison.stokes import stokes_pictures, stokes_rows
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.report import plots
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.report.page import Picture, plain_style, write_page
from casa_hyperairi.report.panels import Scale, SkyFigure, peak_of
from casa_hyperairi.report.truth import Truth
from casa_hyperairi.units import angle_text, flux_text, frequency_text, number_text


def write_comparison(
    run: FinishedRun,
    figures: Mapping[str, Any],
    contenders: Sequence[Contender],
    views: Sequence[View],
    beam: Beam,
    truth: Truth | None,
    further: Mapping[str, list[View]],
) -> None:
    product, record = run.open("model"), tclean_record(figures["tcleanname"])
    with plain_style():
        sections = {"Cross-check on hidden baselines": crosscheck_pictures(figures)}
        if not run.is_polarised:
            sections["At a common beam"] = [_common_picture(product, views, beam)]
            sections["Each at its own resolution"] = [_sharp_picture(run, contenders, truth)]
        sections |= {
            "Polarisation": stokes_pictures(product, further, beam),
            "Residuals": [_residual_picture(product, views)],
            "Spectra": [_spectra_picture(figures, views), *_index_pictures(product, views, beam)],
        }
    write_page(
        Path(figures["page"]),
        Path(__file__).with_name("comparison.html"),
        name=run.title,
        imagename=run.imagename,
        tcleanname=figures["tcleanname"],
        stop_reasons=(run.summary["stop_reason"], record.get("stop_reason")),
        warnings=run.summary["warnings"],
        rows=table_rows(figures),
        scored=truth is not None,
        findings=findings(figures),
        length_rows=length_rows(figures),
        span=np.ptp(figures["frequencies"]) / np.mean(figures["frequencies"]),
        sections=sections,
        parameters=record.get("parameters", {}),
    )


def table_rows(figures: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Return the figures as text: a label, thyperairi's value and tclean's."""
    sides = figures["thyperairi"], figures["tclean"]
    rows = [
        ("Model flux, mean of the planes", *(flux_text(side["flux"]) for side in sides)),
        ("Peak at the common beam", *(flux_text(side["peak"], "/beam") for side in sides)),
        ("Residual rms, whole band", *(flux_text(s["residual_rms"], "/beam") for s in sides)),
    ]
    labels = {
        "dynamic_range": "Dynamic range, peak / rms",
        "alpha": "Spectral index, brightness-weighted",
        "seconds": "Run time (s)",
    }
    rows += [(label, *(number_text(side[key]) for side in sides)) for key, label in labels.items()]
    if "truth" in figures:
        labels = {"sharp": "Model at its best smoothing (dB)"}
        labels |= {"snr": "SNR (dB)", "logsnr": "logSNR (dB)", "ssnr": "sSNR (dB)"}
        labels["rdr"] = f"RDR (the true sky's is {number_text(figures['truth']['rdr'])})"
        labels["flux"] = "Scored flux / true flux"
        for key, label in labels.items():
            rows.append((label, *(number_text(side["scores"][key]) for side in sides)))
    return rows + stokes_rows(figures) + crosscheck_rows(figures)


def _common_picture(product: Product, views: Sequence[View], beam: Beam) -> Picture:
    sky, noise = SkyFigure(product), max(view.rms for view in views)
    scale = Scale.holding([view.image for view in views], noise, "beam")
    for view in views:
        sky.add(view.name, view.image, scale, beam)
    difference = views[0].image - views[1].image
    sky.add("thyperairi - tclean", difference, Scale.signed(peak_of(abs(difference)), "beam"), beam)
    return Picture.of(
        sky.figure,
        f"The restored images, smoothed to {angle_text(beam.major)} by {angle_text(beam.minor)} "
        "and averaged over the band. The first two share their colour scale.",
    )


def _sharp_picture(
    run: FinishedRun, contenders: Sequence[Contender], truth: Truth | None
) -> Picture:
    channel = run.shown[len(run.shown) // 2]
    plane, product = run.filled.index(channel), run.open("model")
    images = {
        "thyperairi, model": contenders[0].model(plane),
        "tclean, restored": contenders[1].per_pixel(plane),
    }
    if truth:
        images["True sky"] = truth.cube[plane]
    else:
        images["tclean, model"] = contenders[1].model(plane)
    smooth = [image for name, image in images.items() if name != "tclean, model"]
    sky, scale = SkyFigure(product), Scale.holding(smooth, run.column("noise")[channel], "pixel")
    for title, image in images.items():
        sky.add(title, image, scale)
    return Picture.of(
        sky.figure,
        f"The plane at {frequency_text(product.frequencies[channel], 8)}, on one colour scale. "
        "tclean's restored image is divided by the area of its beam.",
    )


def _residual_picture(product: Product, views: Sequence[View]) -> Picture:
    sky = SkyFigure(product, columns=2)
    scale = Scale.signed(4 * max(view.rms for view in views), "beam")
    for view in views:
        sky.add(view.name, view.residual, scale)
    return Picture.of(sky.figure, "The residuals of the whole band, on one colour scale.")


def _spectra_picture(figures: Mapping[str, Any], views: Sequence[View]) -> Picture:
    names = [name for name in ("thyperairi", "tclean", "truth") if name in figures]
    fluxes = {name: np.array(figures[name]["spectrum"]) for name in names}
    figure, right = plots.spectra_and_space(np.array(figures["frequencies"]), fluxes)
    plots.distributions(right, {view.name: view.residual for view in views})
    spectra = "The total flux of each model. " if len(figures["frequencies"]) > 1 else ""
    return Picture.of(figure, f"{spectra}The histogram is of the residuals above.")


def _index_pictures(product: Product, views: Sequence[View], beam: Beam) -> list[Picture]:
    if not any(np.isfinite(view.alpha).any() for view in views):
        return []
    sky = SkyFigure(product)
    scale = Scale.spanning(np.concatenate([view.alpha for view in views]), "alpha")
    for view in views:
        sky.add(view.name, view.alpha, scale, beam)
    difference = views[0].alpha - views[1].alpha
    known = np.abs(difference[np.isfinite(difference)])
    limit = max(0.01, float(np.percentile(known, 95))) if known.size else 1.0
    sky.add("thyperairi - tclean", difference, Scale.linear(-limit, limit, "alpha", "RdBu_r"))
    caption = (
        "The spectral index, from the same fit to both sets of restored planes at the common "
        "beam, where both are ten times their residual rms."
    )
    return [Picture.of(sky.figure, caption)]
