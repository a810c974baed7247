"""The examples in the pages about the task."""

import re
import shlex
import shutil

import pytest
from task_runs import ROOT

from casa_hyperairi.command import main


@pytest.mark.parametrize(
    ("page", "products"),
    [
        ("../README.md", ["target.model", "target.image", "target.alpha"]),
        ("tclean.md", ["target.image.tt0", "target.alpha"]),
        ("dropin.md", ["script.image.tt0", "script.mask"]),
        ("pipelines.md", ["phases", "cube.fits", "alpha.fits", "dirty.image"]),
    ],
)
def test_the_examples_run(small_ms, tmp_path, monkeypatch, page, products):
    shutil.copytree(small_ms, tmp_path / "target.ms")
    monkeypatch.chdir(tmp_path)
    variables = {}
    blocks = re.findall(r"```(python|sh)\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    for language, text in blocks:
        if language == "python":
            exec(text, variables)
        else:
            assert main(shlex.split(text)[1:]) == 0
    assert all((tmp_path / name).exists() for name in products)
