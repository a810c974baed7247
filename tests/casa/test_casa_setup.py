"""Importing casatools with and without a configuration."""

import os
import subprocess
import sys

import casadata

SCRIPT = """
from casa_hyperairi.casa.setup import load_casatools
casatools = load_casatools()
from casaconfig import config
assert casatools.measures().observatory("VLA")["refer"] == "ITRF"
casatools.measures().measure(casatools.measures().epoch("UTC", "2020/01/01"), "TAI")
print(config.measurespath)
"""


def measures_path(home):
    environment = {k: v for k, v in os.environ.items() if k != "CASASITECONFIG"}
    environment |= {"HOME": str(home), "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", SCRIPT, "--nositeconfig"]
    return subprocess.check_output(
        command, env=environment, cwd=home, text=True, timeout=120, stderr=subprocess.STDOUT
    )


def test_an_empty_home_works_and_stays_empty(tmp_path):
    assert measures_path(tmp_path).strip() == casadata.datapath
    assert not list(tmp_path.iterdir())


def test_a_working_configuration_is_left_alone(tmp_path):
    (tmp_path / ".casa").mkdir()
    (tmp_path / "mine").symlink_to(casadata.datapath)
    (tmp_path / ".casa" / "config.py").write_text(
        "measurespath = '~/mine'\nmeasures_auto_update = data_auto_update = False\n"
    )
    assert str(tmp_path / "mine") in measures_path(tmp_path).splitlines()
