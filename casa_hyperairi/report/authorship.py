"""Telling this package's pages from files that must not be overwritten."""

from pathlib import Path

_TITLE = b"<title>thyperairi"
_HEAD_BYTES = 2000
"""The title of every report and comparison begins with `_TITLE`, within this many bytes."""


def is_foreign_page(path: Path) -> bool:
    """Tell whether something lies there that is neither a report nor a comparison, nor empty."""
    if not path.is_file():
        return path.exists()
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    return bool(head) and _TITLE not in head
