"""The reference page covers the public names. `mkdocs build` checks that its entries exist."""

import importlib
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs/reference.md").read_text()


@pytest.mark.parametrize("suffix", ["", ".dropin", ".engine"])
def test_every_public_name_is_in_the_reference(suffix):
    module = importlib.import_module(f"casa_hyperairi{suffix}")
    for name in module.__all__:
        assert f"`{name}`" in PAGE
        if callable(getattr(module, name)) and name != "thyperairi":  # It has its own page.
            assert f"::: {module.__name__}.{name}\n" in PAGE
