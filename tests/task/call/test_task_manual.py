"""The examples in the pages about the task."""

import re
import shutil

import pytest
from task_runs import ROOT


@pytest.mark.parametrize(
    ("page", "products"),
    [
        ("../README.md", ["target.model", "target.image", "target.alpha"]),
        ("tclean.md", ["target.image.tt0", "target.alpha"]),
        ("dropin.md", ["script.image.tt0", "script.mask"]),
    ],
)
def test_the_examples_run(small_ms, tmp_path, monkeypatch, page, products):
    shutil.copytree(small_ms, tmp_path / "target.ms")
    monkeypatch.chdir(tmp_path)
    variables = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL):
        exec(code, variables)
    assert all((tmp_path / name).exists() for name in products)
