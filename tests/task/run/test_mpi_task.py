"""thyperairi on several ranks equals the serial task, under mpiexec and under CASA's servers."""

import json
import re
import runpy
import shlex

import numpy as np
import pytest
from mpi_launchers import TESTS, mpicasa, mpich, start
from ms_factory import Source, Window, make_ms
from task_runs import FIELD, read, run

from casa_hyperairi.casa.setup import load_casatools

PAGE = (TESTS.parent / "docs/mpi.md").read_text()
MODEL = runpy.run_path(str(TESTS.parent / "benchmarks/mpi_model.py"))
SIZE, CHANNELS, FLAGGED, NITER = 48, 5, 2, 30
COMMON = FIELD | {"imsize": SIZE, "specmode": "mvc", "nchan": CHANNELS, "gridder": "wgridder"}
COMMON |= {"nthreads": 1}
COMMON |= {"weighting": "briggs", "perchanweightdensity": False, "niter": NITER, "seed": 3}
JOINT, APART = ["hyperairi", "hyperusara"], ["airi", "usara"]
CLOUD = [
    Source(0.01 * np.exp(-(x * x + y * y) / 200), 6 + x, y - 4, -0.7)
    for x in range(-24, 25, 3)
    for y in range(-24, 25, 3)
]
"""Seen by enough antennas, it is the work of the prior that is named, and not of components."""

EVERY_RANK = """
import json, os, sys
from casa_hyperairi import thyperairi
from casa_hyperairi.parallel.world import world

outcomes, sent = {}, {}
for name, parameters in json.loads(sys.argv[1]).items():
    world().sent.clear()
    try:
        outcomes[name] = thyperairi(imagename=name, **{"parallel": True} | parameters)
    except Exception as error:
        outcomes[name] = f"{type(error).__name__}: {error}"
    sent[name] = dict(world().sent)
json.dump(sent, open(f"sent-{os.environ['PMI_RANK']}.json", "w"))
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
BEFORE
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
AFTER
"""


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    """A folder with an MS that has one flagged channel, and each algorithm's serial products."""
    folder = tmp_path_factory.mktemp("serial")
    windows = [Window(1e9, 1.5e8, CHANNELS)]
    vis = make_ms(folder / "data.ms", CLOUD, windows, noise=0.05, antennas=20, times=10)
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


@pytest.fixture(scope="module")
def six(serial, tmp_path_factory):
    """The folder and outcomes of a failing call and then all algorithms, on six ranks."""
    folder = tmp_path_factory.mktemp("six")
    calls = {"missing": parameters(serial, "usara", vis="missing.ms")}
    calls |= {name: parameters(serial, name) for name in JOINT + APART}
    calls["dirty"] = parameters(serial, "usara", niter=0)
    return folder, on_ranks(6, calls, folder)


@pytest.mark.parametrize("name", JOINT + APART)
def test_more_ranks_than_planes_give_the_serial_images(serial, six, name):
    folder, outcomes = six
    assert outcomes[name]["iterations"] == NITER, outcomes[name]
    assert_same(folder / name, serial / name)
    # Over hundreds of iterations any difference at all would grow beyond the tolerance.
    assert np.array_equal(read(folder / name, "model").pixels, read(serial / name, "model").pixels)


def test_an_error_of_the_task_reaches_every_rank(six):
    assert re.match(r"\w+Error: .*missing\.ms", six[1]["missing"])


@pytest.mark.parametrize("name", JOINT + APART)
def test_traffic_follows_the_model(six, name):
    calls = json.loads((six[0] / "sent-1.json").read_text())
    sent, job = calls[name], MODEL["Job"](SIZE, CHANNELS, 6, 0, name)
    # The ranks exchange what they learn of the rows before they iterate.
    assert sent["exchange"] - calls["dirty"]["exchange"] == NITER * job.border_bytes()
    # The weights' density and the final spectral fit are summed once.
    assert sent["sum"] == pytest.approx(NITER * job.sum_bytes(), rel=0.1, abs=32 * job.image)
    assert sent["fetch"] <= 5 * job.image


def test_a_rank_with_empty_channels_gives_the_serial_cube(tmp_path):
    vis = make_ms(tmp_path / "line.ms", CLOUD, [Window(1.3e9, 1e5, 8)], antennas=20, times=10)
    table = load_casatools().table(str(vis), nomodify=False)
    data = table.getcol("DATA") * np.array([1, 1, -0.3, 1, 0, 0, 0, 0])[:, None]
    draws = np.random.default_rng(0).normal(0, 0.05, (2, *data.shape))
    table.putcol("DATA", data + draws[0] + 1j * draws[1])
    table.close()
    given = COMMON | {"vis": str(vis), "specmode": "cubedata", "nchan": 8, "niter": 12}
    run(imagename=str(tmp_path / "serial"), **given)
    assert on_ranks(2, {"shared": given}, tmp_path)["shared"]["iterations"] == 12
    shared, serial = (read(tmp_path / name, "model").pixels for name in ("shared", "serial"))
    assert np.array_equal(shared, serial)


def test_the_manual_gives_the_models_figures(capsys):
    MODEL["main"](re.search(r"mpi_model.py ([^`]+)`", PAGE)[1].split())
    assert "| 4096 x 4096 x 8 | 50 million | 8 | hyperairi | 4.7 |" in capsys.readouterr().out
    for name, images in MODEL["IMAGES_PER_PLANE"].items():
        assert f"| `'{name}'` | ({images} n + {MODEL['IMAGES_PER_RANK'][name]}) I" in PAGE


@pytest.mark.parametrize(
    "block", re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL), ids=["mpiexec", "srun"]
)
def test_the_manuals_commands_run(serial, tmp_path, block):
    (tmp_path / "target.ms").symlink_to(serial / "data.ms")
    words = shlex.split(block.replace("\\\n", "").partition("casa-hyperairi image")[2])
    given = dict(word.split("=") for word in words) | {"imsize": "32", "niter": "0"}
    command = ["-m", "casa_hyperairi", "image", *map("=".join, given.items())]
    done = start(mpich(2), *command, cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    assert read(tmp_path / given["imagename"], "psf").pixels.max() == pytest.approx(1, abs=1e-3)


def test_a_run_goes_on_with_another_number_of_ranks(serial, tmp_path):
    for name in JOINT:
        run(imagename=str(tmp_path / name), **parameters(serial, name, niter=9))
    calls = {name: parameters(serial, name, niter=20) for name in JOINT}
    on_ranks(2, calls | {"once": parameters(serial, "hyperairi", parallel=False)}, tmp_path)
    assert_same(tmp_path / "once", serial / "hyperairi")
    for name in JOINT:
        (manifest,) = tmp_path.glob(f"{name}.*/manifest.json")
        assert json.loads(manifest.read_text())["scalars"]["record"]["iteration"] == 20
        run(imagename=str(tmp_path / name), **parameters(serial, name))
        assert_same(tmp_path / name, serial / name)


NO_LIBRARY = """
import json, sys
from casa_hyperairi import thyperairi

print("iterations", thyperairi(imagename="out", **json.loads(sys.argv[1]))["iterations"])
import mpi4py.MPI
"""


def test_a_serial_run_needs_no_mpi_library(serial, tmp_path):
    given = json.dumps(parameters(serial, "usara", imsize=32, niter=1, parallel=True))
    done = start(["env", "MPI4PY_LIBMPI=absent.so"], "-c", NO_LIBRARY, given, cwd=tmp_path)
    assert "iterations 1" in done.stdout
    assert "cannot load MPI library" in done.stdout


def test_casas_servers_take_part_between_two_runs_of_tclean(serial, tmp_path):
    arguments = json.dumps(parameters(serial, "hyperairi"))
    (tmp_path / "target.ms").symlink_to(serial / "data.ms")
    example = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
    before, _, after = example.rstrip().rpartition("\n")
    script = CLIENT.replace("BEFORE", before).replace("AFTER", after)
    done = start(mpicasa(3), "-c", script, arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    assert done.stdout.count("caught DataError('Plane 3 is unreadable.')") == 1
    assert_same(tmp_path / "elsewhere/it's here", serial / "hyperairi")
    assert_same(tmp_path / "alone", serial / "hyperairi", ["psf"])
    assert_same(tmp_path / "after", tmp_path / "before", ["residual"])
