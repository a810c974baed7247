"""thyperairi on several ranks equals the serial task, under mpiexec and under CASA's servers."""

import json
import re

import numpy as np
import pytest
from mpi_launchers import mpicasa, mpich, start
from ms_factory import Window, make_ms
from task_runs import FIELD, read, run

from casa_hyperairi.casa.setup import load_casatools

CHANNELS, FLAGGED, NITER = 5, 2, 30
COMMON = FIELD | {"specmode": "mvc", "nchan": CHANNELS, "gridder": "wgridder", "nthreads": 1}
COMMON |= {"weighting": "briggs", "perchanweightdensity": False, "niter": NITER, "seed": 3}
JOINT, APART = ["hyperairi", "hyperusara"], ["airi", "usara"]

EVERY_RANK = """
import json, os, sys
from casa_hyperairi import thyperairi

outcomes = {}
for name, parameters in json.loads(sys.argv[1]).items():
    try:
        outcomes[name] = thyperairi(imagename=name, **{"parallel": True} | parameters)
    except Exception as error:
        outcomes[name] = f"{type(error).__name__}: {error}"
json.dump(outcomes, open(f"outcomes-{os.environ['PMI_RANK']}.json", "w"))
"""

CLIENT = """
import json, os, sys
from casa_hyperairi.casa.setup import load_casatools
load_casatools()
from casatasks import tclean
from casa_hyperairi import thyperairi
from casa_hyperairi.parallel.launch import launch
from mpi_scenarios import error_on_one_rank

parameters = json.loads(sys.argv[1])
clean = {key: parameters[key] for key in ("vis", "imsize", "cell")} | {"specmode": "cube"}
tclean(imagename="before", parallel=True, **clean)
home = os.getcwd()
os.mkdir("elsewhere")
os.chdir("elsewhere")
try:
    launch(error_on_one_rank, {}, parallel=True, output=None, log=print)
except Exception as error:
    print("caught", repr(error))
thyperairi(imagename="it's here", parallel=True, **parameters)
os.chdir(home)
thyperairi(imagename="alone", **parameters | {"niter": 0})
tclean(imagename="after", parallel=True, **clean)
"""


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    """A folder with an MS that has one flagged channel, and each algorithm's serial products."""
    folder = tmp_path_factory.mktemp("serial")
    vis = make_ms(folder / "data.ms", windows=[Window(1e9, 1.5e8, CHANNELS)], noise=0.05)
    table = load_casatools().table(str(vis), nomodify=False)
    flags = table.getcol("FLAG")
    flags[:, FLAGGED] = True
    table.putcol("FLAG", flags)
    table.close()
    for name in JOINT + APART:
        run(str(vis), str(folder / name), **COMMON, deconvolver=name)
    return folder


def parameters(serial, deconvolver, **changes):
    return COMMON | {"vis": str(serial / "data.ms"), "deconvolver": deconvolver} | changes


def on_ranks(ranks, calls, folder):
    done = start(mpich(ranks), "-c", EVERY_RANK, json.dumps(calls), cwd=folder)
    assert done.returncode == 0, done.stdout
    first, *others = (path.read_text() for path in sorted(folder.glob("outcomes-*.json")))
    assert others == [first] * (ranks - 1)
    return json.loads(first)


def assert_same(imagename, reference, suffixes=("model", "image", "psf", "model.tt0")):
    for suffix in suffixes:
        got, expected = read(imagename, suffix), read(reference, suffix)
        assert np.abs(got.pixels - expected.pixels).max() < 1e-4 * expected.pixels.max(), suffix
        assert np.array_equal(got.valid, expected.valid)


def test_more_ranks_than_planes_give_the_serial_images(serial, tmp_path):
    calls, names = {"missing": parameters(serial, "usara", vis="missing.ms")}, JOINT + APART
    outcomes = on_ranks(7, calls | {name: parameters(serial, name) for name in names}, tmp_path)
    assert re.match(r"\w+Error: .*missing\.ms", outcomes["missing"])
    for name in names:
        assert outcomes[name]["iterations"] == NITER, outcomes[name]
        assert_same(tmp_path / name, serial / name)


def test_a_run_goes_on_with_another_number_of_ranks(serial, tmp_path):
    for name in JOINT:
        run(imagename=str(tmp_path / name), **parameters(serial, name, niter=9))
    calls = {name: parameters(serial, name, niter=20) for name in JOINT}
    on_ranks(2, calls | {"once": parameters(serial, "hyperairi", parallel=False)}, tmp_path)
    assert_same(tmp_path / "once", serial / "hyperairi")
    for name in JOINT:
        (manifest,) = tmp_path.glob(f"{name}.*/manifest.json")
        assert json.loads(manifest.read_text())["scalars"]["course"]["iteration"] == 20
        run(imagename=str(tmp_path / name), **parameters(serial, name))
        assert_same(tmp_path / name, serial / name)


def test_casas_servers_take_part_between_two_runs_of_tclean(serial, tmp_path):
    arguments = json.dumps(parameters(serial, "hyperairi"))
    done = start(mpicasa(3), "-c", CLIENT, arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    assert done.stdout.count("caught DataError('Plane 3 is unreadable.')") == 1
    assert_same(tmp_path / "elsewhere/it's here", serial / "hyperairi")
    assert_same(tmp_path / "alone", serial / "hyperairi", ["psf"])
    assert_same(tmp_path / "after", tmp_path / "before", ["residual"])
