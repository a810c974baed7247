"""What `compare` adds for Q, U and V, or for a second hand."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.comparison.common_view import View, common_views
from casa_hyperairi.comparison.contender import tclean_contender, thyperairi_contender
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.report.page import Picture
from casa_hyperairi.report.panels import Scale, SkyFigure, peak_of
from casa_hyperairi.units import flux_text, number_text

_SIDES = ("thyperairi", "tclean")


def stokes_views(run: FinishedRun, tcleanname: str, beam: Beam) -> dict[str, list[View]]:
    """Return both imagers' views of each further Stokes parameter that tclean imaged too."""
    views, frequencies = {}, run.column("frequencies")
    for part in run.further():
        filled = frequencies[part.filled]
        theirs = tclean_contender(tcleanname, filled, part.stokes)
        if theirs.terms[0].image.stokes == part.stokes:
            views[part.stokes] = common_views([thyperairi_contender(part), theirs], filled, beam)
    return views


def stokes_figures(views: Mapping[str, list[View]]) -> dict[str, Any]:
    """Return the entries 'by_stokes' and, with Q and U, 'linear' of the comparison's figures."""
    figures: dict[str, Any] = {}
    for name, pair in views.items():
        difference = np.square(pair[0].image - pair[1].image, dtype=np.float64)
        sides = {view.name: _figures(view) for view in pair}
        sides_and_difference = sides | {"difference_rms": math.sqrt(np.nanmean(difference))}
        figures.setdefault("by_stokes", {})[name] = sides_and_difference
    if {"Q", "U"} <= views.keys() and len(views["Q"][0].fluxes) == len(views["U"][0].fluxes):
        pairs = zip(views["Q"], views["U"], strict=True)
        figures["linear"] = {q.name: _linear(q.fluxes + 1j * u.fluxes) for q, u in pairs}
    return figures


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


def _figures(view: View) -> dict[str, Any]:
    flux = {"flux": float(view.fluxes.mean()), "spectrum": view.fluxes.tolist()}
    return flux | {"peak": peak_of(abs(view.image)), "residual_rms": view.rms}


def _linear(spectrum: Any) -> dict[str, float]:
    """Describe the models' total Q + iU: its mean size in a plane, and the angle of its mean."""
    angle = math.degrees(np.angle(spectrum.mean())) / 2
    return {"flux": float(np.abs(spectrum).mean()), "angle_deg": angle}
