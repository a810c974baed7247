"""Running thyperairi and tclean on the same small field, and reading what they write."""

import importlib
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_hyperairi import thyperairi
from casa_hyperairi.casa.setup import load_casatools

ROOT = Path(__file__).parents[1]
FIELD = {"imsize": [48, 40], "cell": "2arcsec", "specmode": "cube", "gridder": "standard"}
FIELD |= {"interpolation": "nearest"}
BRIGHT, FAINT = (18, 16), (29, 27)
"""The pixels of ms_factory's two sources."""


def run(vis, imagename, **parameters):
    return thyperairi(vis=vis, imagename=imagename, **FIELD | {"nthreads": 1} | parameters)


def tclean(vis, imagename, **parameters):
    return casatasks().tclean(vis=str(vis), imagename=str(imagename), **FIELD | parameters)


def casatasks():
    return importlib.import_module("casatasks")


@dataclass
class Stored:
    pixels: np.ndarray
    """Indexed [x, y, channel]."""
    valid: np.ndarray
    unit: str
    beams: np.ndarray
    """Rows of major and minor in arcsec and angle in degrees."""
    coordinates: dict
    history: list
    miscinfo: dict


def read(imagename, suffix):
    image = load_casatools().image()
    image.open(f"{imagename}.{suffix}")
    try:
        record = image.restoringbeam()
        planes = range(record.get("nChannels", int(bool(record))))
        beams = [image.restoringbeam(channel=channel, polarization=0) for channel in planes]
        tool = image.coordsys()
        coordinates = tool.torecord()
        tool.done()
        return Stored(
            image.getchunk()[:, :, 0],
            image.getchunk(getmask=True)[:, :, 0],
            image.brightnessunit(),
            np.array([[b[k]["value"] for k in ("major", "minor", "positionangle")] for b in beams]),
            coordinates,
            list(image.history(False)),
            image.miscinfo(),
        )
    finally:
        image.done()


def assert_same_record(ours, theirs, where=""):
    if isinstance(theirs, dict):
        for key in theirs.keys() - {"worldreplace0"}:
            assert_same_record(ours[key], theirs[key], f"{where} {key}")
    elif np.asarray(theirs).dtype.kind == "f":
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, err_msg=where)
    else:
        np.testing.assert_array_equal(ours, theirs, err_msg=where)


def contents(folder):
    """Return the bytes of every file below a folder, but for casacore's lock files."""
    files = (p for p in Path(folder).rglob("*") if p.is_file() and p.name != "table.lock")
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def documented_fates():
    """Return what the manual says becomes of each of tclean's parameters."""
    page = (ROOT / "docs/tclean.md").read_text()
    rows = re.findall(r"^\| (Honoured|No effect|Refused)[^|]*\|([^|]*)\|", page, re.MULTILINE)
    pairs = [(name, fate) for fate, names in rows for name in re.findall(r"`(\w+)`", names)]
    assert len(pairs) == len(dict(pairs))
    return dict(pairs)


def environment(home):
    """Return the variables of a user who has never set CASA up."""
    kept = {key: value for key, value in os.environ.items() if not key.startswith("CASA")}
    return kept | {"HOME": str(home), "PYTHONPATH": str(ROOT)}


def python(*arguments, cwd, **options):
    command = [sys.executable, *map(str, arguments)]
    options = {"env": environment(cwd), "timeout": 300} | options
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, **options)
