"""Nothing of the user's is overwritten, moved or deleted without a word."""

import json
import shutil

import numpy as np
import pytest
from task_runs import contents, read, run

from casa_hyperairi import DataError, HyperAiriError, ParameterError, compare
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.cli.register import SNIPPET
from casa_hyperairi.command import main
from casa_hyperairi.simulation.simulation import simulate


def put(path, text="the user's"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


@pytest.fixture(scope="module")
def first(small_ms, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    run(small_ms, folder / "a", niter=2)
    return folder


@pytest.fixture
def earlier(first, tmp_path):
    return shutil.copytree(first, tmp_path / "images") / "a"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.report.html", "<title>My notes</title>"),
        ("a.partial/old/notes.txt", "notes"),
        ("a.checkpoint/b/notes.txt", "notes"),
        ("a.checkpoint/manifest.json", '{"version": 99}'),
    ],
)
def test_what_lies_under_a_product_s_name_is_refused(small_ms, tmp_path, name, text):
    put(tmp_path / name, text)
    with pytest.raises(DataError, match=name.partition("/")[0]):
        run(small_ms, tmp_path / "a")
    assert contents(tmp_path) == {name: text.encode()}


def test_the_measurement_set_is_never_moved(small_ms, tmp_path):
    vis = shutil.copytree(small_ms, tmp_path / "a.model")
    with pytest.raises(DataError, match="place of the MeasurementSet"):
        run(vis, tmp_path / "a", niter=0)
    assert [path.name for path in tmp_path.iterdir()] == ["a.model"]


def test_a_dirty_image_on_other_channels_spares_the_model(small_ms, earlier):
    model = contents(f"{earlier}.model")
    summary = run(small_ms, earlier, niter=0, nchan=2)
    assert contents(f"{earlier}.previous.model") == model
    assert "a.previous" in str(summary["warnings"])


def test_an_edited_product_is_kept(small_ms, earlier):
    image = load_casatools().image()
    image.open(f"{earlier}.mask")
    image.putchunk(np.zeros((4, 4, 1, 4)))
    image.done()
    run(small_ms, earlier, niter=3)
    assert [path.name for path in earlier.parent.glob("a.previous*")] == ["a.previous.mask"]
    assert (read(earlier, "previous.mask").pixels == 0).sum() == 64


def test_the_checkpoint_of_an_unfinished_run_survives_other_settings(small_ms, first, tmp_path):
    state = contents(shutil.copytree(first / "a.checkpoint", tmp_path / "a.checkpoint"))
    run(small_ms, tmp_path / "a", niter=1, weighting="uniform")
    assert contents(tmp_path / "a.previous.checkpoint") == state


def test_compare_keeps_the_earlier_tclean_until_the_next_is_whole(earlier):
    folder = earlier.with_suffix(".compare")
    put(folder / "run.json", json.dumps({"version": 1, "parameters": {}}))
    for name in ("tclean.image.tt0/table.dat", "tclean.image.fits"):
        put(folder / name)
    before = contents(folder)
    with pytest.raises(HyperAiriError, match="tclean failed"):
        compare(earlier, weighting="none such")
    assert contents(folder) == before
    put(page := earlier.with_name("notes.html"))
    with pytest.raises(ParameterError, match="outfile"):
        compare(earlier, outfile=page)
    compare(earlier, niter=1, scales=[0])
    assert (folder / "tclean.image.fits").read_text() == "the user's"
    assert not (folder / "tclean.image.tt0").exists()


def test_undoing_register_keeps_the_user_s_lines(tmp_path):
    startup, stray = tmp_path / "startup.py", b"# >>> casa-hyperairi >>>\nx = 1\n"
    startup.write_bytes(stray)
    command = ["register", "--startupfile", str(startup)]
    main(command)
    startup.write_bytes(startup.read_bytes().replace(SNIPPET, SNIPPET + b"y = 2\n"))
    main([*command, "--undo"])
    assert startup.read_bytes() == stray + b"y = 2\n"


def test_simulate_and_demo_replace_only_their_own(case, simulation, tmp_path, capsys):
    record = json.loads((case.folder / "case.json").read_text())
    del record["version"]
    put(tmp_path / "other/case.json", json.dumps(record))
    put(tmp_path / "talk/demo.png")
    before = contents(tmp_path)
    with pytest.raises(DataError, match="another folder"):
        simulate(tmp_path / "other", simulation)
    assert main(["demo", str(tmp_path / "talk")]) != 0
    assert "demo.png exists" in capsys.readouterr().err
    assert contents(tmp_path) == before
