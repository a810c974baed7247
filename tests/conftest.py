"""What tests share: a CASA that works offline, a log out of the way, and small observations.

The tests in `engine` and `training` use none of it, and run where CASA is not installed.
Setting WITHOUT_CASA hides it, to show that.
"""

import importlib
import importlib.util
import os
import signal
import sys
import tempfile
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from casa_hyperairi import thyperairi
from casa_hyperairi.casa.setup import load_casatools

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
# Each worker has one core, and threads that wait for another make some tests ten times slower.
# OpenMP reads this when CASA or torch first loads it.
os.environ["OMP_NUM_THREADS"] = "1"
threadpool_limits(1, "blas")
if os.environ.get("WITHOUT_CASA"):
    sys.modules.update(dict.fromkeys(["casaconfig", "casadata", "casatasks", "casatools"]))
pytest.register_assert_rewrite("ms_imaging")
casatools = None
if importlib.util.find_spec("casatools"):
    # A CASA that is configured opens its log when it is imported, and keeps to that one.
    LOG_FOLDER = tempfile.TemporaryDirectory(prefix="casa-log-")
    LOGFILE = Path(LOG_FOLDER.name, "casa.log")
    importlib.import_module("casaconfig.config").logfile = str(LOGFILE)
    casatools = load_casatools()
# A shell starts background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=casatools is not None)
def casa_logfile():
    """Send CASA's log to a temporary file, and return its path."""
    sink = casatools.logsink(str(LOGFILE))
    sink.setglobal(True)
    yield LOGFILE
    del sink


@pytest.fixture(scope="session")
def small_ms(tmp_path_factory):
    """Two points in 4 channels from 1 to 1.6 GHz, with noise. Tests must not change it."""
    from ms_factory import make_ms

    return make_ms(tmp_path_factory.mktemp("small") / "small.ms", noise=0.05)


@pytest.fixture(scope="session")
def field_name():
    return '<script>alert("M&M")</script> $x^$'


@pytest.fixture(scope="session")
def simulation():
    from casa_hyperairi.simulation.simulation import Simulation

    return Simulation(size=48, nchan=3, configs="bd", dynamic_range=300, integration=3600)


@pytest.fixture(scope="session")
def case(tmp_path_factory, simulation, field_name):
    """One simulated case. Tests must not change it."""
    from ms_factory import edit_column

    from casa_hyperairi.simulation.simulation import simulate

    case = simulate(tmp_path_factory.mktemp("case"), simulation)
    for name in case.vis:
        edit_column(case.folder / name / "FIELD", "NAME", lambda _: [field_name])
    return case


@pytest.fixture(scope="session")
def summary(case):
    """The reconstruction of `case`."""
    extras = {"niter": 70, "report": True, "nrealizations": 2}
    return thyperairi(**case.parameters(), imagename=str(case.folder / "out"), **extras)


@pytest.fixture
def solved(monkeypatch):
    """The shape of each image that the solver is given. Rounds on the same window count once."""
    from casa_hyperairi.engine.solver.problem import Problem

    shapes, first = [], Problem.first

    def noted(given, window, *views, **named):
        shapes.append(window.shape)
        return first(given, window, *views, **named)

    monkeypatch.setattr(Problem, "first", noted)
    return shapes
