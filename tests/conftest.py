"""What every test shares: a CASA that works offline, a log out of the way, and a small MS."""

import importlib
import signal

import pytest
from ms_factory import make_ms

from casa_hyperairi.casa.setup import load_casatools

pytest.register_assert_rewrite("ms_imaging")
casatools = load_casatools()
# A shell starts background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def casa_logfile(tmp_path_factory):
    """Send CASA's log to a temporary file, and return its path."""
    path = tmp_path_factory.mktemp("log") / "casa.log"
    importlib.import_module("casaconfig.config").logfile = str(path)
    sink = casatools.logsink(str(path))
    sink.setglobal(True)
    yield path
    del sink


@pytest.fixture(scope="session")
def small_ms(tmp_path_factory):
    """Two points in 4 channels from 1 to 1.6 GHz, with noise. Tests must not change it."""
    return make_ms(tmp_path_factory.mktemp("small") / "small.ms", noise=0.05)
