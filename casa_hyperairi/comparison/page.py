"""The page that `compare` writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, StrMethodFormatter

from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.comparison.clean_run import tclean_record
from casa_hyperairi.comparison.contender import Contender, View
from casa_hyperairi.comparison.truth import Truth
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.report import plots
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.report.page import Picture, plain_style, write_page
from casa_hyperairi.report.panels import Scale, SkyFigure, peak_of
from casa_hyperairi.units import angle_text, flux_text, frequency_text, number_text

_SIDES = {"thyperairi": "o", "tclean": "s"}
"""The two imagers, and their markers in plots."""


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
            "Spectra and histogram": [
                _spectra_picture(figures, views),
                *_index_pictures(product, views, beam),
            ],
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


def stokes_rows(figures: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Return those entries as text: a label, thyperairi's value and tclean's."""
    rows = []
    for name, sides in figures.get("by_stokes", {}).items():
        rows.append((f"{name}: model flux", *(flux_text(sides[s]["flux"]) for s in _SIDES)))
        texts = (flux_text(sides[s]["residual_rms"], "/beam") for s in _SIDES)
        rows.append((f"{name}: residual rms", *texts))
    if sides := figures.get("linear"):
        rows.append(("Polarised flux", *(flux_text(sides[s]["flux"]) for s in _SIDES)))
        rows.append(("Its angle (degrees)", *(number_text(sides[s]["angle_deg"]) for s in _SIDES)))
    return rows


def stokes_pictures(product: Product, views: Mapping[str, list[View]], beam: Beam) -> list[Picture]:
    pictures = []
    for name, (ours, theirs) in views.items():
        sky, difference = SkyFigure(product), ours.image - theirs.image
        scale = Scale.signed(max(peak_of(abs(view.image)) for view in (ours, theirs)), "beam")
        for view in (ours, theirs):
            sky.add(f"{view.name}, {name}", view.image, scale, beam)
        scale = Scale.signed(peak_of(abs(difference)), "beam")
        sky.add("thyperairi - tclean", difference, scale, beam)
        caption = f"The restored images of {name} at the common beam, averaged over the band."
        pictures.append(Picture.of(sky.figure, caption))
    return pictures


def findings(figures: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each Stokes parameter, or none if there was no cross-check."""
    sentences = []
    for label, check in _checks(figures).items():
        who = "Neither model is shown to predict"
        if check["better"] != "neither":
            who = f"{check['better']}'s model predicts"
        sentences.append(
            f"{label}{who} the {check['baselines']} hidden baselines better: thyperairi's misfit "
            f"is {_ratio_text(check)} times tclean's (95% interval in brackets)."
        )
    return sentences


def crosscheck_rows(figures: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Return a label, thyperairi's misfit and tclean's, for each Stokes parameter."""
    return [
        (f"{label}Misfit to hidden data (noise: 1)", *(f"{check[side]:.5g}" for side in _SIDES))
        for label, check in _checks(figures).items()
    ]


def length_rows(figures: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Return each range's lengths, count of baselines, two misfits, their ratio and the winner."""
    short = EngFormatter(places=1, sep="")
    return [
        (
            label + " to ".join(map(short, part["lengths"])),
            str(part["baselines"]),
            *(f"{part[side]:.5g}" for side in _SIDES),
            _ratio_text(part),
            part["better"],
        )
        for label, check in _checks(figures).items()
        for part in check["by_length"]
        if part["baselines"]
    ]


def crosscheck_pictures(figures: Mapping[str, Any]) -> list[Picture]:
    pictures = []
    for label, check in _checks(figures).items():
        if not check["ratio"] > 0:
            continue
        figure, (left, right) = plots.pair()
        _misfits(left, check["by_baseline"])
        _ratios(right, check)
        for axes in (left, right):
            axes.set(xscale="log", xlabel="Baseline (wavelengths)")
            plots.label_log_axis(axes.xaxis, EngFormatter(sep=""))
            low, high = axes.get_ylim()
            if low <= 0 or high > 4 * low:
                axes.set_yscale("log")
                plots.label_log_axis(axes.yaxis, StrMethodFormatter("{x:g}"))
            plots.legend(axes)
        caption = (
            f"{label}Both tasks imaged the data again without these baselines. Left: the mean "
            "square of data minus model on each, over that of the noise. Right: thyperairi's "
            "misfit over tclean's, so below 1 thyperairi predicts better."
        )
        pictures.append(Picture.of(figure, caption))
    return pictures


def _checks(figures: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    if not (check := figures.get("crosscheck")):
        return {}
    return {f"{name}: ": part for name, part in check.get("by_stokes", {}).items()} or {"": check}


def _ratio_text(check: Mapping[str, Any]) -> str:
    """Give enough digits to tell the ends of the interval apart."""
    low, high = check["interval"]
    if not high > low:
        return f"{check['ratio']:.3g}"
    digits = int(np.clip(2 - np.log10(1 - low / high), 2, 6) + 0.5)
    texts = (f"{value:#.{digits}g}".rstrip(".") for value in (check["ratio"], low, high))
    return "{} ({} to {})".format(*texts)


def _misfits(axes: Axes, each: Mapping[str, Any]) -> None:
    for side, marker in _SIDES.items():
        axes.plot(each["length"], each[side], marker, markersize=4, alpha=0.8, label=side)
    axes.axhline(1, color="0.4", linestyle="--", linewidth=1, label="noise alone")
    axes.set(title="Misfit on each hidden baseline", ylabel="Misfit")


def _ratios(axes: Axes, check: Mapping[str, Any]) -> None:
    each, parts = check["by_baseline"], check["by_length"]
    ratios = np.divide(each["thyperairi"], each["tclean"])
    axes.plot(each["length"], ratios, ".", color="0.6", label="one baseline")
    ends, bounds = (np.array([part[key] for part in parts]).T for key in ("lengths", "interval"))
    middle, ratio = np.sqrt(ends.prod(axis=0)), np.array([part["ratio"] for part in parts])
    label = "a range of lengths, with its 95% interval"
    axes.errorbar(middle, ratio, abs(bounds - ratio), abs(ends - middle), "ko", label=label)
    axes.axhline(1, color="0.4", linestyle="--", linewidth=1)
    axes.set(title="thyperairi / tclean", ylabel="Ratio of the misfits")
