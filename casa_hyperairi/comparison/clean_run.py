"""A tclean run with the selection, geometry and weighting of a thyperairi run."""

import json
import math
import re
import shutil
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.casa.clean import check_tclean_names, run_tclean
from casa_hyperairi.casa.ms.request import MOSAIC_GRIDDERS
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.report.finished_run import FinishedRun

_SAME = (
    *("vis", "field", "spw", "timerange", "uvrange", "antenna", "scan", "observation", "intent"),
    *("datacolumn", "phasecenter", "stokes", "pblimit", "vptable", "psfcutoff", "mask", "pbmask"),
    *("weighting", "robust", "noise", "npixels", "uvtaper", "perchanweightdensity", "usemask"),
)
"""The parameters that tclean takes over from the thyperairi run."""
_SAME_IN_CUBES = (
    *("specmode", "nchan", "start", "width", "outframe", "veltype", "restfreq", "interpolation"),
)
_SAME_IN_MOSAICS = ("mosweight", "usepointing", "normtype")
_NAME, _RECORD = "tclean", "run.json"
_PRODUCT = re.compile(
    rf"{_NAME}\.(alpha|beta|image|mask|model|pb|psf|residual|sumwt|weight)(\.(tt\d+|error|pbcor))*"
)
_VERSION = 1
"""Of the record's format."""
_SCALES = (0, 2, 6)
"""CLEAN's scales in beams: a point, then steps of about three."""
_LEAST_SCALES_ACROSS = 6
"""A scale is left out unless the image is this many times as wide."""
_NOTABLE_W_PHASE = 0.1
"""Radians at the field's edge, from which tclean needs W-projection."""
_SPAN_FOR_SLOPE, _SPAN_FOR_CURVATURE = 0.01, 0.4
"""The fractional bandwidths from which tclean gets a second and a third Taylor term."""


def matching_parameters(run: FinishedRun) -> dict[str, Any]:
    """Return the parameters of a multi-scale CLEAN of the same data, down to 3 sigma."""
    given, psf = run.summary["parameters"], run.open("psf")
    finest = min(psf.beams[channel].minor for channel in run.filled)
    beam_pixels = finest / max(psf.grid.cell)
    scales = [math.ceil(beams * beam_pixels) for beams in _SCALES]
    parameters = {name: given[name] for name in _SAME} | {
        "imsize": list(psf.grid.shape),
        "cell": [f"{math.degrees(cell) * 3600:.12g}arcsec" for cell in psf.grid.cell],
        "scales": [
            scale for scale in scales if scale <= min(psf.grid.shape) / _LEAST_SCALES_ACROSS
        ],
        "niter": 10000,
        "nsigma": 3.0,
    }
    # The longest w is about one over the beam, which gives its phase at the field's edge.
    w_matters = math.pi * psf.grid.radius**2 / 2 / finest > _NOTABLE_W_PHASE
    if given["gridder"] in MOSAIC_GRIDDERS:
        parameters |= {"gridder": "mosaic"} | {name: given[name] for name in _SAME_IN_MOSAICS}
    elif w_matters and given["gridder"] not in ("standard", "ft", "gridft"):
        parameters |= {"gridder": "wproject", "wprojplanes": -1}
    return parameters | _spectral_parameters(run)


def run_matching_tclean(run: FinishedRun, changes: Mapping[str, Any]) -> str:
    """Run tclean afresh in the folder IMAGENAME.compare, and return its imagename.

    An earlier run there is replaced once this one has finished. Other files there are left.
    """
    check_tclean_names(changes)
    if {"imagename", "outlierfile"} & changes.keys() or changes.get("savemodel", "none") != "none":
        raise ParameterError(
            "compare does not pass imagename, outlierfile or savemodel on to tclean."
        )
    parameters = matching_parameters(run) | dict(changes)
    folder = Path(f"{run.imagename}.compare")
    if folder.exists() and not tclean_record(str(folder / _NAME)):
        raise DataError(f"{folder} is in the way, and compare did not make it. Move it.")
    try:
        with tempfile.TemporaryDirectory(prefix=f".{folder.name}-", dir=folder.parent) as scratch:
            start = time.perf_counter()
            reason = run_tclean(parameters | {"imagename": str(Path(scratch, _NAME))})
            record = {"version": _VERSION, "parameters": parameters, "stop_reason": reason}
            record["seconds"] = time.perf_counter() - start
            Path(scratch, _RECORD).write_text(json.dumps(record, default=str, indent=1))
            _replace_run(Path(scratch), folder)
    except OSError as error:
        raise DataError(f"{folder} cannot be written: {error.strerror}.") from error
    return str(folder / _NAME)


def _replace_run(new: Path, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    (new / _RECORD).replace(folder / _RECORD)
    for old in folder.iterdir():
        if _PRODUCT.fullmatch(old.name):
            shutil.rmtree(old)
    for product in new.iterdir():
        if not (folder / product.name).exists():
            product.rename(folder / product.name)


def tclean_record(imagename: str) -> dict[str, Any]:
    """Return the parameters, seconds and stop reason of a `run_matching_tclean`, or nothing."""
    path = Path(imagename)
    if path.name == _NAME and path.parent.suffix == ".compare":
        try:
            record = dict(json.loads(path.with_name(_RECORD).read_text()))
            return record if {"version", "parameters"} <= record.keys() else {}
        except (OSError, ValueError, TypeError):
            pass
    return {}


def _spectral_parameters(run: FinishedRun) -> dict[str, Any]:
    given = run.summary["parameters"]
    if given["specmode"].startswith("cube"):
        return {name: given[name] for name in _SAME_IN_CUBES} | {"deconvolver": "multiscale"}
    frequencies = run.column("frequencies")[run.filled]
    span = float(np.ptp(frequencies) / frequencies.mean())
    parameters = {"specmode": "mfs", "reffreq": f"{run.summary['reffreq']}Hz"}
    if given["weighting"] == "briggsbwtaper":  # tclean has this for cubes only.
        parameters["weighting"] = "briggs"
    if span < _SPAN_FOR_SLOPE:
        return parameters | {"deconvolver": "multiscale"}
    nterms = 3 if span > _SPAN_FOR_CURVATURE and len(frequencies) > 2 else 2
    return parameters | {"deconvolver": "mtmfs", "nterms": nterms}
