"""The list of a shelf: lines of `sigma,path`, as the paper's authors publish it."""

import codecs
import csv
import math
import os
import re
from pathlib import Path

from casa_hyperairi.errors import DataError

LIST_NAME = "shelf.csv"
"""The list's name inside a shelf's folder."""
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])$")
"""A cell such as #VALUE!, which must not pass for a comment."""
REMEDY = "Each line must be 'sigma,path', such as '1e-4,low.onnx', with paths relative to the list."
_LARGEST_BYTES = 1_000_000
"""A shelf lists some tens of networks."""
_LONGEST_LINE = 5000
"""Room for a number and the longest path that Linux allows."""


def read_shelf_list(path: Path) -> list[tuple[float, Path]]:
    """Return (sigma, network file) in order of rising sigma.

    Blank lines, comments, and a title or header above the first entry are passed over.
    """
    entries: dict[float, Path] = {}
    for number, line in enumerate(_text(path).splitlines(), 1):
        where = f"shelf: line {number} of {path}"
        if len(line) > _LONGEST_LINE and not line.lstrip().startswith("#"):
            raise DataError(f"{where} has over {_LONGEST_LINE} characters. {REMEDY}")
        fields = _fields(line[:_LONGEST_LINE])
        if not fields or (fields[0].startswith("#") and not SPREADSHEET_ERROR.match(fields[0])):
            continue
        sigma = _number(fields[0])
        if (
            sigma is None
            and not entries
            and not fields[-1].lower().endswith((".onnx", ".safetensors"))
        ):
            continue
        if sigma is None or len(fields) != 2 or not (math.isfinite(sigma) and 0 < sigma < 1):
            raise DataError(f"{where} is {line.strip()!r}. {REMEDY} Sigma lies between 0 and 1.")
        file = path.parent / os.path.expanduser(fields[1].replace("\\", "/"))  # noqa: PTH111
        if not os.path.isfile(file):  # noqa: PTH113 - Path raises for a long name or unknown ~user
            raise DataError(f"{where} names {file}, which does not exist. {REMEDY}")
        if entries.setdefault(sigma, file) != file:
            raise DataError(f"{where} gives sigma {sigma:g} a second network. Remove one of them.")
    if not entries:
        raise DataError(f"shelf: {path} lists no network. {REMEDY}")
    return sorted(entries.items())


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_BYTES + 1)
        if len(raw) > _LARGEST_BYTES:
            raise DataError(f"shelf: {path} is too large to be a list of networks. {REMEDY}")
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return raw.decode("utf-16" if wide else "utf-8-sig").replace("\x1a", "")
    except OSError as error:
        raise DataError(f"shelf: cannot read {path} ({error.strerror}). Check the path.") from None
    except UnicodeDecodeError:
        raise DataError(f"shelf: {path} is not UTF-8 text. Save it as UTF-8. {REMEDY}") from None


def _fields(line: str) -> list[str]:
    """Split at the first of tab, semicolon and comma that the line has after its number."""
    delimiter = next(
        (
            mark
            for mark in "\t;"
            if _number(line.partition(mark)[0].strip('" ')) is not None and mark in line
        ),
        ",",
    )
    row = next(csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True), [])
    return [field.strip() for field in row if field.strip(" \t;\xa0")]


def _number(text: str) -> float | None:
    """Read a sigma. It is below 1, so a comma in it can only be a decimal mark."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
