"""What reaches the CASA log."""

import pytest
from ms_factory import edit_column, make_ms
from task_runs import python

SCRIPT = """
import sys
import casadata
from casaconfig import config

config.measurespath, config.datapath = casadata.datapath, [casadata.datapath]
config.measures_auto_update = config.data_auto_update = False
config.logfile = "run.log"
import {first}
from casa_hyperairi import thyperairi

thyperairi(vis="a.ms", imagename="a", imsize=32, cell="2arcsec", niter=0)
assert "torch" not in sys.modules, "A dirty image needs no denoiser."
assert "astropy" not in sys.modules, "It takes a tenth of a small run to import."
"""


@pytest.mark.parametrize("first", ["casatasks", "casatools"])
def test_a_run_that_succeeds_logs_nothing_severe(tmp_path, first):
    """The packaged leap seconds are old, and CASA fails to make a beam for dishes of no size."""
    vis = make_ms(tmp_path / "a.ms", telescope="Nowhere", antennas=6, times=4)
    edit_column(vis / "ANTENNA", "DISH_DIAMETER", lambda size: 0 * size)
    edit_column(vis / "SPECTRAL_WINDOW", "MEAS_FREQ_REF", lambda frame: 0 * frame + 5)
    done = python("-c", SCRIPT.format(first=first), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    text = (tmp_path / "run.log").read_text()
    assert "SEVERE" not in text + done.stderr
    (note,) = (line for line in text.splitlines() if "Leap second table" in line)
    assert "\tINFO\t" in note and "Leap second" not in done.stderr
    assert "End Task: thyperairi" in text and "No table opened" not in text
