"""The examples on the pages about data and conventions."""

import re
import runpy
from pathlib import Path

import pytest


@pytest.mark.parametrize("page", ["data.md", "conventions.md"])
def test_the_examples_run(page, small_ms, tmp_path, monkeypatch):
    text = (Path(__file__).parents[3] / "docs" / page).read_text()
    (example,) = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert "assert" in example
    monkeypatch.chdir(tmp_path)
    for name in ("first.ms", "second.ms"):
        Path(name).symlink_to(small_ms)
    Path("example.py").write_text(example)
    runpy.run_path("example.py")
