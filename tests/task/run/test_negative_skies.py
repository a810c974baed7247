"""The task on a sky with a negative source: the parameter, the checkpoint and the pages."""

import json
import shutil

import numpy as np
import pytest
from ms_factory import Source, make_ms
from task_runs import read, run

from casa_hyperairi import compare
from casa_hyperairi.casa.ms.layout import survey
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.report.panels import Scale
from casa_hyperairi.task.call.entry import checked_parameters
from casa_hyperairi.task.call.settings import parse_settings
from casa_hyperairi.task.run import memory

BAND = {"imsize": 32, "cell": "4arcsec", "specmode": "mvc", "nchan": 2}
SOURCES = [Source(-1.0, 16, -12, alpha=-0.7), Source(0.3, -24, 20)]
HOLLOW, ROUND_IT = (12, 13), np.s_[9:16, 10:17]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("negative")
    run(make_ms(folder / "a.ms", SOURCES, noise=0.05, antennas=18), folder / "auto", **BAND)
    return folder


def test_the_default_models_a_negative_source_and_gives_its_index(folder):
    assert read(folder / "auto", "model").pixels[ROUND_IT].sum() < -1.5
    alpha = read(folder / "auto", "alpha")
    assert alpha.valid[HOLLOW].all()
    assert alpha.pixels[HOLLOW] == pytest.approx(-0.7, abs=0.05)


def test_false_allows_no_negative_pixel_and_starts_afresh(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    summary = run(folder / "a.ms", tmp_path / "auto", **BAND, signed=False, niter=4)
    assert "signed was 'auto' and is now False" in str(summary["warnings"])
    assert read(tmp_path / "auto", "model").pixels.min() == 0


def test_a_checkpoint_from_before_the_parameter_goes_on_by_default(folder, tmp_path, caplog):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "auto.checkpoint/manifest.json"
    manifest = json.loads(path.read_text())
    del manifest["fingerprint"]["signed"]
    path.write_text(json.dumps(manifest))
    run(folder / "a.ms", tmp_path / "auto", **BAND)
    assert "Going on from iteration" in caplog.text


def test_compare_measures_the_negative_source(folder):
    figures = compare(folder / "auto", niter=60, scales=[0])
    ours, theirs = figures["thyperairi"], figures["tclean"]
    assert ours["peak"] == pytest.approx(theirs["peak"], rel=0.05) and ours["peak"] < -0.8
    assert ours["dynamic_range"] > 100
    assert -0.7 < ours["alpha"] < -0.4


@pytest.mark.parametrize("peak", [0.0, 5.0])
def test_pictures_show_a_trough_in_blue(peak):
    scale = Scale.holding([np.array([peak, -1.1])], 1e-3, "beam")
    deep, faint, empty = scale.colours(scale.norm(np.array([-1.0, -0.05, 0.0])))[:, :3]
    assert deep[2] > faint[2] > empty[2] + 0.3 and faint[2] > 2 * faint[0]
    assert min(scale.ticks()) == -1


@pytest.mark.parametrize(("text", "value"), [("auto", "auto"), ("true", True), ("False", False)])
def test_the_shell_command_takes_it(text, value):
    given = parse_assignments(["vis=a.ms", "imagename=a", f"signed={text}"])
    assert parse_settings(checked_parameters(given)).solver.signed == value


def test_the_memory_estimate_counts_the_mask_and_a_convex_start(folder):
    def images(imsize, **changes):
        given = {"vis": str(folder / "a.ms"), "imagename": "a"} | BAND | {"imsize": imsize}
        settings = parse_settings(checked_parameters(given | changes))
        return memory.estimate(settings, survey(settings.request), [0, 1], 1) / (8 * imsize**2)

    assert images(64) - images(64, signed=False) == pytest.approx(1)
    assert images(64) - images(64, accelerate=False) == pytest.approx(20)
    assert images(4096) == images(4096, accelerate=False)
