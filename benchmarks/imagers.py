"""thyperairi, WSClean and tclean, each run as a whole process inside a given folder."""

import json
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from astropy.io import fits
from ledger import Ledger, Result, digest
from process import measure

from casa_hyperairi import __version__
from casa_hyperairi.arrays import Cube
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.comparison.contender import tclean_contender
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.report.case import Case, read_fits_cube
from casa_hyperairi.simulation.simulation import Simulation, simulate

NAME = "out"
"""The imagename inside each folder."""
Options: TypeAlias = dict[str, Sequence[object]]
"""WSClean's, without their dashes."""

_THYPERAIRI = """
import json, pathlib, sys
from casa_hyperairi import thyperairi
pathlib.Path("summary.json").write_text(json.dumps(thyperairi(**json.loads(sys.argv[1]))))
"""
_TCLEAN = """
import json, sys
from casa_hyperairi.casa.clean import run_tclean
run_tclean(json.loads(sys.argv[1]))
"""


def run_thyperairi(
    folder: Path,
    parameters: Mapping[str, Any],
    words: Sequence[str] = (),
    environment: Mapping[str, str] | None = None,
) -> Result:
    """Image with `parameters` and any further key=value `words`."""
    argument = json.dumps({**parameters, **parse_assignments(list(words)), "imagename": NAME})
    cost = measure([sys.executable, "-c", _THYPERAIRI, argument], folder, environment)
    summary = json.loads((folder / "summary.json").read_text())
    kept = {key: summary[key] for key in ("iterations", "major_cycles", "stop_reason", "warnings")}
    stages = {stage: round(seconds, 3) for stage, seconds in summary["seconds"].items()}
    return cost | kept | {"stages": stages}


def run_tclean(folder: Path, parameters: Mapping[str, Any], limit: float | None = None) -> Result:
    argument = json.dumps({**parameters, "imagename": NAME})
    return measure([sys.executable, "-c", _TCLEAN, argument], folder, limit=limit)


def mtmfs_parameters(case: Case) -> dict[str, Any]:
    """Return multi-scale, multi-term settings that clean a case down to its noise."""
    shared = {key: value for key, value in case.parameters().items() if key != "nchan"}
    return shared | {
        "specmode": "mfs",
        "deconvolver": "mtmfs",
        "nterms": min(3, len(case.freqs)),
        "reffreq": f"{np.mean(case.freqs)}Hz",
        "scales": [scale for scale in (0, 4, 12, 30) if scale <= case.imsize / 4],
        "niter": 20000,
        "nmajor": 12,
        "gain": 0.2,
        "nsigma": 2.0,
    }


def everyday_tclean(case: Case, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return thyperairi's `parameters` for a multi-scale CLEAN that stops at 3 sigma."""
    scales = [scale for scale in (0, 5, 15) if scale <= case.imsize / 4]
    clean = {"deconvolver": "multiscale", "scales": scales}
    clean |= {"niter": 100_000, "nsigma": 3.0, "nmajor": 15}
    if "specmode" in parameters:
        return {**parameters, **clean}
    if (terms := _terms(case)) > 1:
        clean |= {"deconvolver": "mtmfs", "nterms": terms, "reffreq": f"{np.mean(case.freqs)}Hz"}
    return {key: value for key, value in parameters.items() if key != "nchan"} | clean


def everyday_wsclean(case: Case, parameters: Mapping[str, Any]) -> Options:
    """Return the options of a multi-scale CLEAN with a mask at 4 sigma, cleaned to 1 sigma."""
    briggs = parameters["weighting"] == "briggs"
    weight = ["briggs", parameters["robust"]] if briggs else [parameters["weighting"]]
    options: Options = {"weight": weight, "niter": [10**6], "auto-mask": [4], "auto-threshold": [1]}
    if "specmode" in parameters or len(case.freqs) == 1:
        return options
    return options | {"join-channels": (), "fit-spectral-pol": [_terms(case)]}


def deep_wsclean(case: Case) -> Options:
    """Return the options of the joined-channel CLEAN that Tang et al. compare with."""
    return {
        "weight": ["briggs", 0],
        "join-channels": (),
        "fit-spectral-pol": [min(4, len(case.freqs))],
        "niter": [6_000_000],
        "nmiter": [30],
        "auto-mask": [1],
        "auto-threshold": [0.5],
    }


def run_wsclean(
    folder: Path, case: Case, limit: float | None = None, options: Options | None = None
) -> Result:
    """Run multi-scale WSClean on the case's pixels and planes. The default options are deep."""
    require_wsclean()
    shared: Options = {
        "name": [NAME],
        "temp-dir": ["."],
        "size": [case.imsize] * 2,
        "scale": [f"{case.cell_arcsec}asec"],
        "channels-out": [len(case.freqs)],
        "mgain": [0.8],
    }
    switches = ("multiscale", "no-mf-weighting", "use-wgridder", "fit-beam")
    shared |= dict.fromkeys((*switches, "no-update-model-required"), ())
    every = shared | (options or deep_wsclean(case))
    words = [str(word) for name, values in every.items() for word in (f"-{name}", *values)]
    command = ["wsclean", *words, *case.parameters()["vis"]]
    return measure(command, folder, {"OPENBLAS_NUM_THREADS": "1"}, limit)


def require_wsclean() -> None:
    if not shutil.which("wsclean"):
        raise SystemExit("wsclean is not on the PATH. Debian's package is called wsclean.")


def versions() -> str:
    """Name the version of each imager."""
    require_wsclean()
    said = subprocess.run(["wsclean", "--version"], capture_output=True, text=True).stdout
    wsclean = said.partition("version ")[2].split()[0]
    return f"thyperairi {__version__}, WSClean {wsclean}, tclean of CASA {version('casatasks')}"


def _terms(case: Case) -> int:
    """Two spectral terms, or three where two could not follow a power law across the band."""
    return min(len(case.freqs), 3 if np.ptp(case.freqs) > 0.4 * np.mean(case.freqs) else 2)


def thyperairi_cube(folder: Path) -> Cube:
    return Product.open(folder / f"{NAME}.model").cube()


def tclean_cube(folder: Path, case: Case) -> Cube:
    """Return the restored image in Jy/pixel."""
    contender = tclean_contender(str(folder / NAME), np.array(case.freqs))
    return np.array([contender.per_pixel(plane) for plane in range(len(case.freqs))])


def wsclean_cube(folder: Path) -> Cube:
    """Return the restored image in Jy/pixel."""
    planes = []
    for path in _wsclean_planes(folder, "image"):
        header = fits.getheader(path)
        beam_pixels = Beam(header["BMAJ"], header["BMIN"], 0).area / header["CDELT2"] ** 2
        planes.append(read_fits_cube(path)[0] / beam_pixels)
    return np.array(planes)


def tclean_model(folder: Path, case: Case) -> Cube:
    contender = tclean_contender(str(folder / NAME), np.array(case.freqs))
    return np.array([contender.model(plane) for plane in range(len(case.freqs))])


def wsclean_model(folder: Path) -> Cube:
    return np.array([read_fits_cube(path)[0] for path in _wsclean_planes(folder, "model")])


def _wsclean_planes(folder: Path, kind: str) -> list[Path]:
    return sorted(folder.glob(f"{NAME}-[0-9]*-{kind}.fits")) or [folder / f"{NAME}-{kind}.fits"]


def simulated_case(ledger: Ledger, simulation: Simulation) -> Case:
    """Return the case of a simulation, making it in the ledger's folder the first time."""
    folder = ledger.folder / f"case-{digest([json.dumps(asdict(simulation)).encode()])}"
    if (folder / "case.json").exists():
        return Case.load(folder)
    return simulate(folder, simulation)


def case_digest(case: Case) -> str:
    return digest((case.folder / name).read_bytes() for name in ("case.json", "truth.fits"))
