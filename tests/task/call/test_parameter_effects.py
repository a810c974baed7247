"""A parameter changes the images of a real run if, and only if, the manual calls it honoured."""

import itertools
import re
import shutil

import numpy as np
import pytest
from ms_factory import (
    Source,
    add_column,
    edit_column,
    make_ms,
    open_table,
    read_column,
)
from task_runs import FIELD, documented_fates, read, run

from casa_hyperairi.casa.ms.layout import survey
from casa_hyperairi.casa.ms.planes import read_planes
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.task.call.compatibility import translate
from casa_hyperairi.task.call.entry import checked_parameters
from casa_hyperairi.task.call.parameters import PARAMETERS
from casa_hyperairi.task.call.settings import parse_settings

PLAIN = {"imsize": 24, "cell": "100arcsec", "specmode": "mfs", "niter": 0}
CUBE = {"specmode": "cube"}
SPEED = CUBE | {"start": "0km/s", "width": "6e4km/s", "nchan": 3, "restfreq": "1.5GHz"}
BRIGGS = {"weighting": "briggs"}
TERMS = {"deconvolver": "mtmfs"}
SHORT = {"niter": 2}
AUTO = {"niter": 1, "usemask": "auto-multithresh", "sidelobethreshold": 0.0, "smoothfactor": 0.3}
GRIDDED = {
    "vis": ({}, "{folder}/other.ms"), "field": ({}, "0"), "spw": ({}, "0:0"), "scan": ({}, "2"),
    "timerange": ({}, "<{noon}"), "uvrange": ({}, "<50m"), "antenna": ({}, "!A01"),
    "observation": ({}, "1"), "intent": ({}, "TARGET"), "datacolumn": ({}, "data"),
    "imsize": ({}, 20), "cell": ({}, "90arcsec"), "stokes": ({}, "RR"), "gridder": ({}, "wgridder"),
    "phasecenter": ({}, "J2000 180deg 40.1deg"), "specmode": ({}, "cube"),
    "reffreq": ({}, "1.1GHz"), "nchan": (CUBE, 2), "start": (CUBE, 1), "width": (CUBE, 2),
    "outframe": (CUBE, "BARY"), "veltype": (SPEED, "optical"), "restfreq": (SPEED, "1.55GHz"),
    "interpolation": (SPEED, "linear"), "weighting": ({}, "briggs"), "robust": (BRIGGS, -1.0),
    "noise": ({"weighting": "briggsabs"}, "30Jy"), "npixels": (BRIGGS, 8),
    "uvtaper": ({}, ["300arcsec"]), "perchanweightdensity": (CUBE | BRIGGS, False),
}  # fmt: skip
"""For each parameter, the others that it needs, and a value that is not its default."""
WRITTEN = {
    "deconvolver": (SHORT | {"specmode": "mvc"}, "airi"),
    "niter": ({}, 2), "nmajor": (SHORT, 0),
    "threshold": (SHORT, "9Jy"), "nsigma": (SHORT, 1e3), "startmodel": ({}, "{folder}/seed.model"),
    "usemask": ({}, "pb"), "mask": ({}, "circle[[9pix, 9pix], 4pix]"), "pbmask": ({}, 0.5),
    "sidelobethreshold": (AUTO, 99.0), "noisethreshold": (AUTO, 1e3), "minbeamfrac": (AUTO, 99.0),
    "lownoisethreshold": (AUTO, 4.0), "negativethreshold": (AUTO, 0.2), "cutthreshold": (AUTO, 0.9),
    "smoothfactor": (AUTO, 2.0), "growiterations": (AUTO, 0), "nterms": (TERMS, 3),
    "restoration": ({}, False), "restoringbeam": ({}, "900arcsec"), "psfcutoff": ({}, 0.8),
    "pblimit": ({}, 0.5), "pbcor": ({}, True), "vptable": ({}, "{folder}/vp"),
    "calcres": ({}, False),
}  # fmt: skip
"""Likewise, for those whose effect takes a whole run, which costs ten times as much."""
CHANGES = GRIDDED | WRITTEN
SHOWN_ELSEWHERE = {
    "imagename": "test_products.py", "fullsummary": "test_what_scripts_see.py",
    "savemodel": "test_prediction.py", "restart": "test_reruns.py", "calcpsf": "test_reruns.py",
    "parallel": "test_mpi_task.py", "mosweight": "test_mosaics.py",
    "usepointing": "test_mosaics.py", "normtype": "test_mosaics.py",
    "outlierfile": "test_outlier_fields.py",
}  # fmt: skip
"""Those whose effect is not on the pixels of one run."""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds an observation that each kind of selection can split, and what parameters name."""
    folder = tmp_path_factory.mktemp("effects")
    sky = {"sources": [Source(1, 300, -200)], "noise": 0.02}
    array = {"antennas": 8, "times": 4, "extent": 130, "fields": [(180.0, 40.0)] * 2}
    vis = make_ms(folder / "a.ms", **sky, **array)
    shutil.copytree(vis, folder / "other.ms")
    add_column(vis, "CORRECTED_DATA", "DATA", lambda data: 2 * data)
    for name in ("OBSERVATION", "STATE"):
        with open_table(vis / name, write=True) as table:
            table.copyrows(str(vis / name), 0, -1, 1)
        edit_column(vis, f"{name}_ID", lambda _: read_column(vis, "FIELD_ID"))
    edit_column(vis / "STATE", "OBS_MODE", lambda modes: ["TARGET", *["PHASE"] * (len(modes) - 1)])
    manager = load_casatools().vpmanager()
    manager.setpbgauss("VLA", halfwidth="20arcmin", maxrad="2deg", reffreq="1GHz")
    manager.saveastable(str(folder / "vp"))
    manager.reset()
    run(vis, folder / "seed", **PLAIN | SHORT)
    return folder


def gridded(given):
    layout = survey(parse_settings(translate(checked_parameters(FIELD | given))).request)
    channels = read_planes(layout, layout.rising, solve=False).channels
    return [layout.axis.frequencies, *(channel.dirty for channel in channels)]


def written(given):
    summary = run(**given)
    stored = [read(summary["imagename"], suffix) for suffix in summary["products"]]
    return [array for image in stored for array in (image.pixels, image.valid, image.beams)]


@pytest.fixture(scope="module")
def outcome(folder):
    """Return a function that gives the images of a call as one vector."""
    known, numbers = {}, itertools.count()
    middle = {"value": read_column(folder / "a.ms", "TIME").mean(), "unit": "s"}
    (noon,) = load_casatools().quanta().time(middle, form="ymd")

    def images(make=written, **changes):
        given = {"vis": "{folder}/a.ms"} | PLAIN | changes
        for name, value in given.items():
            given[name] = value.format(folder=folder, noon=noon) if type(value) is str else value
        if (key := repr((make, sorted(given.items())))) not in known:
            arrays = make(given | {"imagename": folder / f"run{next(numbers)}"})
            known[key] = np.concatenate([np.ravel(array) for array in arrays])
        return known[key]

    return images


def test_every_honoured_parameter_is_tried():
    honoured = {name for name, fate in documented_fates().items() if fate == "Honoured"}
    assert honoured == CHANGES.keys() | SHOWN_ELSEWHERE.keys()


@pytest.mark.parametrize("name", CHANGES)
def test_an_honoured_parameter_changes_the_images(outcome, name):
    others, value = CHANGES[name]
    make = gridded if name in GRIDDED else written
    before, after = outcome(make, **others), outcome(make, **others | {name: value})
    assert before.shape != after.shape or not np.allclose(before, after, rtol=1e-6, atol=1e-4)


def test_the_others_change_nothing_and_are_logged(outcome, caplog):
    caplog.set_level("INFO", "casa_hyperairi")
    names = [name for name, fate in documented_fates().items() if fate == "No effect"]
    changes = {name: other_value(PARAMETERS[name].default) for name in names}
    np.testing.assert_array_equal(
        outcome(**SHORT, field="0", **changes), outcome(**SHORT, field="0")
    )
    lines = [line for line in caplog.messages if not line.startswith("thyperairi(")]
    assert set(names) <= set(re.findall(r"(\w+)=", " ".join(lines)))


def other_value(default):
    if isinstance(default, bool | list):
        return [5] if isinstance(default, list) else not default
    return default + {int: 3, float: 0.125, str: "1"}[type(default)]
