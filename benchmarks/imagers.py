"""thyperairi, WSClean and tclean, each run as a whole process inside a given folder."""

import json
import shutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from ledger import Ledger, Result, digest
from process import measure

from casa_hyperairi.arrays import Cube
from casa_hyperairi.casa.products import Product
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.engine.measurement.beam import Beam
from casa_hyperairi.report.case import Case, read_fits_cube
from casa_hyperairi.report.contender import tclean_contender
from casa_hyperairi.simulation.simulation import Simulation, simulate

NAME = "out"
"""The imagename inside each folder."""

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


def run_wsclean(folder: Path, case: Case, limit: float | None = None) -> Result:
    """Run the joined-channel, multi-scale CLEAN that Tang et al. compare with."""
    if not shutil.which("wsclean"):
        raise SystemExit("wsclean is not on the PATH. Debian's package is called wsclean.")
    options: dict[str, Sequence[object]] = {
        "name": [NAME],
        "temp-dir": ["."],
        "size": [case.imsize] * 2,
        "scale": [f"{case.cell_arcsec}asec"],
        "weight": ["briggs", 0],
        "channels-out": [len(case.freqs)],
        "fit-spectral-pol": [min(4, len(case.freqs))],
        "niter": [6_000_000],
        "nmiter": [30],
        "mgain": [0.8],
        "auto-mask": [1],
        "auto-threshold": [0.5],
    }
    switches = ("join-channels", "multiscale", "no-mf-weighting", "use-wgridder", "fit-beam")
    options |= dict.fromkeys((*switches, "no-update-model-required"), ())
    words = [str(word) for name, values in options.items() for word in (f"-{name}", *values)]
    command = ["wsclean", *words, *case.parameters()["vis"]]
    return measure(command, folder, {"OPENBLAS_NUM_THREADS": "1"}, limit)


def thyperairi_cube(folder: Path) -> Cube:
    return Product.open(folder / f"{NAME}.model").cube()


def tclean_cube(folder: Path, case: Case) -> Cube:
    """Return the restored image in Jy/pixel."""
    contender = tclean_contender(str(folder / NAME), np.array(case.freqs))
    return np.array([contender.per_pixel(plane) for plane in range(len(case.freqs))])


def wsclean_cube(folder: Path) -> Cube:
    """Return the restored image in Jy/pixel."""
    planes = []
    for path in sorted(folder.glob(f"{NAME}-[0-9]*-image.fits")) or [folder / f"{NAME}-image.fits"]:
        header = fits.getheader(path)
        beam_pixels = Beam(header["BMAJ"], header["BMIN"], 0).area / header["CDELT2"] ** 2
        planes.append(read_fits_cube(path)[0] / beam_pixels)
    return np.array(planes)


def simulated_case(ledger: Ledger, simulation: Simulation) -> Case:
    """Return the case of a simulation, making it in the ledger's folder the first time."""
    folder = ledger.folder / f"case-{digest([json.dumps(asdict(simulation)).encode()])}"
    if (folder / "case.json").exists():
        return Case.load(folder)
    return simulate(folder, simulation)


def case_digest(case: Case) -> str:
    return digest((case.folder / name).read_bytes() for name in ("case.json", "truth.fits"))
