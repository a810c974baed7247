"""The XML, what is generated from it, and the fate of each of tclean's parameters."""

import inspect
import shutil

import numpy as np
import pytest
from astropy import units
from task_runs import ROOT, casatasks, documented_fates, python, run

from casa_hyperairi import ParameterError, thyperairi
from casa_hyperairi.task.call.compatibility import translate
from casa_hyperairi.task.call.entry import checked_parameters
from casa_hyperairi.task.call.parameters import PARAMETERS
from casa_hyperairi.task.call.settings import parse_settings

OWN_DEFAULTS = {"deconvolver", "specmode", "gridder", "niter"}
REFUSED_VALUES = {"projection": "TAN"}


def settings(**arguments):
    given = {"vis": "a.ms", "imagename": "a"} | arguments
    return parse_settings(translate(checked_parameters(given)))


def test_generated_files_are_fresh():
    assert python("tasks/generate.py", "--check", cwd=ROOT).returncode == 0


def test_a_change_to_the_xml_reaches_every_generated_file(tmp_path):
    for folder in ("tasks", "xml", "docs", "casa_hyperairi/task"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "casa_hyperairi/dropin.py", tmp_path / "casa_hyperairi")
    xml = tmp_path / "xml/thyperairi.xml"
    xml.write_text(xml.read_text().replace(">0.35<", ">0.45<"))
    check = python("tasks/generate.py", "--check", cwd=tmp_path)
    assert check.returncode == 1
    assert check.stdout.count("out of date") == 4


def test_tclean_s_order_and_defaults_are_kept():
    theirs = inspect.signature(casatasks().tclean).parameters
    ours = inspect.signature(thyperairi).parameters
    assert list(ours)[: len(theirs)] == list(theirs)
    assert {name for name in theirs if ours[name].default != theirs[name].default} == OWN_DEFAULTS


def test_the_manual_gives_every_tclean_parameter_a_fate_and_the_refused_ones_raise():
    fates = documented_fates()
    assert fates.keys() == inspect.signature(casatasks().tclean).parameters.keys()
    for name in (name for name, fate in fates.items() if fate == "Refused"):
        with pytest.raises(ParameterError, match=f"{name}=.* not supported"):
            settings(**{name: REFUSED_VALUES[name]})


def test_clean_s_parameters_get_one_line_in_the_casa_log(small_ms, tmp_path, casa_logfile):
    run(small_ms, tmp_path / "out", niter=0, gain=0.3125, scales=[0, 6], cycleniter=9)
    lines = [line for line in casa_logfile.read_text().splitlines() if "0.3125" in line]
    (line,) = [line for line in lines if "no effect" in line]
    assert "scales=" in line
    assert "cycleniter=9" in line


def test_a_clean_algorithm_means_hyperairi(caplog):
    asked = settings(deconvolver="mtmfs", specmode="mfs", nterms=3)
    assert (asked.prior.deconvolver, asked.request.spectral.specmode) == ("hyperairi", "mvc")
    assert "mtmfs" in caplog.text
    assert settings(deconvolver="hogbom", specmode="cont").request.spectral.specmode == "mfs"


@pytest.mark.parametrize(
    "arguments",
    [
        {"gridder": "singledish"}, {"stokes": "IQU"}, {"specmode": "cubic"},
        {"savemodel": "virtual"}, {"deconvolver": "hyperary"}, {"vis": ""}, {"vis": 3},
        {"imagename": ""}, {"imagename": "folder/"}, {"imagename": ["a", "b"]},
        {"imagename": "a$HOME"}, {"imsize": 0}, {"imsize": [8, 8, 8]}, {"imsize": 32.5},
        {"niter": -2}, {"niter": "many"}, {"niter": True}, {"robust": 3}, {"robust": np.nan},
        {"pbcor": "False"}, {"psfcutoff": 0}, {"noisescale": 0},
        {"threshold": "1K"}, {"threshold": -1}, {"restoringbeam": ["1arcsec", "2arcsec", "0deg"]},
        {"restoringbeam": "wide"}, {"nrealizations": 1}, {"fixalpha": True}, {"seed": -1},
        {"field": ["0", "1"]}, {"signed": "yes"}, {"signed": 2},
    ],
    ids=str,
)  # fmt: skip
def test_a_bad_value_is_refused_by_name(arguments):
    with pytest.raises(ParameterError, match=next(iter(arguments))):
        settings(**arguments)


def test_values_come_as_users_have_them(tmp_path):
    asked = settings(
        vis=(tmp_path / "a.ms", "b.ms"),
        spw=["0", "1:2~3"],
        field="3C286",
        imsize=np.array([64, 32]),
        cell=0.5 * units.arcsec,
        niter=1e3,
        threshold={"value": 2, "unit": "mJy"},
        alpha="-0.7",
        mask=None,
    )
    selections = asked.request.selections
    assert [(s.spw, s.field) for s in selections] == [("0", "3C286"), ("1:2~3", "3C286")]
    assert all(selection.vis.is_absolute() for selection in selections)
    assert (asked.request.geometry.imsize, asked.request.geometry.cell) == (
        (64, 32),
        ("0.5arcsec",),
    )
    assert (asked.solver.niter, asked.solver.threshold, asked.prior.alpha) == (1000, 0.002, -0.7)


def test_help_describes_every_parameter():
    assert all(f"\n    {name} = " in thyperairi.__doc__ for name in PARAMETERS)
