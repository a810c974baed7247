"""thyperairi beside tclean."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.comparison.clean_run import run_matching_tclean, tclean_record
from casa_hyperairi.comparison.contender import (
    Contender,
    View,
    common_views,
    enclosing_beam,
    tclean_contender,
    thyperairi_contender,
)
from casa_hyperairi.comparison.crosscheck import CrossCheck
from casa_hyperairi.comparison.truth import Truth, residual_to_dirty
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.report import scores
from casa_hyperairi.report.authorship import is_foreign_page
from casa_hyperairi.report.beam_scores import best_smoothed
from casa_hyperairi.report.finished_run import FinishedRun


def compare(
    imagename: str | Path,
    tcleanname: str | Path = "",
    *,
    truth: str | Path = "",
    outfile: str | Path = "",
    tcleanseconds: float | None = None,
    crosscheck: bool = False,
    **tclean_parameters: Any,
) -> dict[str, Any]:
    """Show thyperairi's products beside tclean's on one HTML page, and return the figures.

    Parameters
    ----------
    imagename
        That of a finished thyperairi run.
    tcleanname
        The imagename of tclean's products (cube, mfs or mtmfs) on the same pixels. Left empty,
        tclean is run with the same selection and weighting, in the folder IMAGENAME.compare.
    truth
        A true sky in Jy/pixel, to score both against: a folder from `casa-hyperairi simulate`,
        a FITS cube or a CASA image.
    outfile
        The page. The default is IMAGENAME.compare.html.
    tcleanseconds
        The run time to show for `tcleanname`, whose products do not record it.
    crosscheck
        Also hide a fifth of the baselines, image the rest with both tasks, and find which model
        predicts the hidden data better. This needs no true sky, and changes no MeasurementSet.
    **tclean_parameters
        Changes to the tclean run, such as niter=50000 or scales=[0, 5].

    Returns
    -------
    dict
        'thyperairi' and 'tclean' each hold flux, spectrum, peak, residual_rms, dynamic_range,
        alpha and seconds, and with `truth` also scores. Beside them are flux_ratio,
        residual_ratio, difference_rms, beam, frequencies, tcleanname and page. These are of the
        first Stokes parameter; by_stokes has those of Q, U and V, and linear the polarised flux
        and angle. 'crosscheck' holds better, ratio and interval, and the same by baseline length.
    """
    # This loads matplotlib.
    from casa_hyperairi.comparison.page import write_comparison

    if crosscheck not in (True, False):
        raise ParameterError(f"crosscheck={crosscheck!r} must be True or False.")
    page = _check(imagename, tcleanname, outfile, tclean_parameters)
    with casa_log():
        run = FinishedRun.load(Path(imagename).expanduser().absolute())
        ours, frequencies = thyperairi_contender(run), run.column("frequencies")[run.filled]
        sky = Truth.load(Path(truth).expanduser(), run) if truth else None
        given = str(Path(tcleanname).expanduser()) if tcleanname else ""
        check = CrossCheck.plan(run, given, tclean_parameters) if crosscheck else None
    name = given or run_matching_tclean(run, tclean_parameters)
    with casa_log():
        theirs = tclean_contender(name, frequencies, run.stokes_axis[0])
        _check_same_pixels(ours, theirs)
        beam = enclosing_beam([ours, theirs])
        views = common_views([ours, theirs], frequencies, beam)
        further = stokes_views(run, name, beam)
        figures = _figures(views, beam) | stokes_figures(further)
        figures |= {"frequencies": frequencies.tolist(), "tcleanname": name, "page": str(page)}
        figures["thyperairi"]["seconds"] = run.summary["seconds"]["total"]
        figures["tclean"]["seconds"] = tcleanseconds or tclean_record(name).get("seconds", math.nan)
        if sky:
            _add_scores(figures, run, ours, theirs, sky)
    if check:
        figures["crosscheck"] = check.figures(Path(run.imagename).parent)
    with casa_log():
        write_comparison(run, figures, (ours, theirs), views, beam, sky, further)
    return figures


def _figures(views: list[View], beam: Beam) -> dict[str, Any]:
    ours, theirs = (view.figures(weights=abs(views[0].image + views[1].image)) for view in views)
    difference = np.square(views[0].image - views[1].image, dtype=np.float64)
    return {
        "thyperairi": ours,
        "tclean": theirs,
        "flux_ratio": _ratio(ours["flux"], theirs["flux"]),
        "residual_ratio": _ratio(ours["residual_rms"], theirs["residual_rms"]),
        "difference_rms": math.sqrt(np.nanmean(difference)),
        "beam": {
            "major_arcsec": 3600 * math.degrees(beam.major),
            "minor_arcsec": 3600 * math.degrees(beam.minor),
            "angle_deg": math.degrees(beam.angle),
        },
    }


def _check(
    imagename: str | Path, tcleanname: str | Path, outfile: str | Path, changes: dict[str, Any]
) -> Path:
    """Refuse bad arguments before tclean runs, and return the path of the page."""
    if tcleanname and changes:
        raise ParameterError(
            f"{', '.join(changes)} would change a tclean run, but tcleanname gives finished "
            "products. Leave out one or the other."
        )
    page = Path(outfile or f"{imagename}.compare.html").expanduser().absolute()
    if outfile and (page.suffix not in (".html", ".htm") or not page.parent.is_dir()):
        raise ParameterError(
            f"outfile={str(outfile)!r} must be an .html file in an existing folder."
        )
    if is_foreign_page(page):
        raise ParameterError(f"outfile: {page} exists and is not a page of ours. Name another.")
    return page


def _check_same_pixels(ours: Contender, theirs: Contender) -> None:
    first, second = ours.terms[0].image, theirs.terms[0].image
    if first.stokes != second.stokes and {first.stokes, second.stokes} & set(POLARISED):
        raise DataError(
            f"tcleanname: {second.path} has no Stokes {first.stokes}. Image with the same stokes, "
            "or leave tcleanname empty to have tclean run."
        )
    turn = math.remainder(first.centre[0] - second.centre[0], math.tau)
    shift = math.hypot(turn * math.cos(first.centre[1]), first.centre[1] - second.centre[1])
    same_cell = np.allclose(first.grid.cell, second.grid.cell, 0.1 / max(first.grid.shape), 0)
    if first.grid.shape != second.grid.shape or not same_cell or shift > 0.1 * min(first.grid.cell):
        raise DataError(
            f"tcleanname: {second.path} and {first.path} differ in imsize, cell or phasecenter. "
            "Image with the same ones, or leave tcleanname empty to have tclean run."
        )


def _add_scores(
    figures: dict[str, Any], run: FinishedRun, ours: Contender, theirs: Contender, sky: Truth
) -> None:
    """Score as Tang et al. do: thyperairi's model, and CLEAN's restored image.

    'sharp' alone treats the two alike.
    """
    planes = range(len(sky.cube))
    models = {side.name: np.array([side.model(p) for p in planes]) for side in (ours, theirs)}
    rdr = residual_to_dirty(run, models | {"truth": sky.cube})
    restored = np.array([theirs.per_pixel(plane) for plane in planes])
    beam_pixels = max(term.beam.minor for term in ours.terms) / max(ours.terms[0].image.grid.cell)
    for name, cube in ((ours.name, models[ours.name]), (theirs.name, restored)):
        found = scores.score(cube, sky.cube, figures["frequencies"], sky.dynamic_range)
        sharp = scores.snr(best_smoothed(models[name], sky.cube, beam_pixels), sky.cube)
        figures[name]["scores"] = found | {"rdr": rdr[name], "sharp": sharp}
    spectrum = sky.cube.sum(axis=(1, 2), dtype=np.float64)
    figures["truth"] = {
        "flux": float(spectrum.mean()),
        "spectrum": spectrum.tolist(),
        "rdr": rdr["truth"],
    }


def _ratio(first: float, second: float) -> float:
    return first / second if second else math.nan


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
        sides = {view.name: _stokes_side(view) for view in pair}
        sides_and_difference = sides | {"difference_rms": math.sqrt(np.nanmean(difference))}
        figures.setdefault("by_stokes", {})[name] = sides_and_difference
    if {"Q", "U"} <= views.keys() and len(views["Q"][0].fluxes) == len(views["U"][0].fluxes):
        pairs = zip(views["Q"], views["U"], strict=True)
        figures["linear"] = {q.name: _linear(q.fluxes + 1j * u.fluxes) for q, u in pairs}
    return figures


def _stokes_side(view: View) -> dict[str, Any]:
    flux = {"flux": float(view.fluxes.mean()), "spectrum": view.fluxes.tolist()}
    return flux | {
        "peak": float(np.fmax.reduce(abs(view.image), axis=None, initial=0.0)),
        "residual_rms": view.rms,
    }


def _linear(spectrum: Any) -> dict[str, float]:
    """Describe the models' total Q + iU: its mean size in a plane, and the angle of its mean."""
    angle = math.degrees(np.angle(spectrum.mean())) / 2
    return {"flux": float(np.abs(spectrum).mean()), "angle_deg": angle}
