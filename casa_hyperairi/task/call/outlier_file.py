"""tclean's outlierfile: lines of key=value, in which each imagename begins another field."""

import re
from pathlib import Path
from typing import Any

from casa_hyperairi.casa.images.regions import read_text
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.task.call.parameters import PARAMETERS

KEYS = (
    *("imagename", "imsize", "cell", "phasecenter", "startmodel", "usemask", "mask"),
    *("specmode", "nchan", "start", "width", "nterms", "reffreq"),
    *("gridder", "wprojplanes", "deconvolver"),
)
IGNORED = "ignored"
"""The entry of a field that lists what it sets in vain: parameters that only the call has."""
_WHOLE_NUMBERS = ("imsize", "nchan", "nterms", "wprojplanes")
_LISTS = ("imsize", "cell", "startmodel")
_QUOTES = "'\"\u2018\u2019\u201c\u201d"
_LARGEST_BYTES = 10_000_000
"""Far more than the most fields need."""
MOST_FIELDS = 1000
"""Each field reads all the data several times, so a large image is quicker long before this."""


def read_outlier_file(path: Path) -> list[dict[str, Any]]:
    """Return the parameters that the file sets for each field, in their proper types."""
    fields: list[dict[str, Any]] = []
    for number, line in enumerate(_text(path).splitlines(), 1):
        if line := re.sub(r"(^|\s)#.*", "", line.replace("\xa0", " ")).strip():
            try:
                _take(line, fields)
            except ParameterError as error:
                raise ParameterError(f"outlierfile: line {number} of {path}: {error}") from None
    if not fields:
        raise ParameterError(f"outlierfile: {path} names no field. Each begins with imagename=.")
    return fields


def _text(path: Path) -> str:
    try:
        if path.stat().st_size > _LARGEST_BYTES:
            raise ParameterError(f"outlierfile: {path} is too large to be a list of fields.")
        return read_text(path)
    except OSError as error:
        raise ParameterError(f"outlierfile: {path} cannot be read: {error.strerror}.") from None


def _take(line: str, fields: list[dict[str, Any]]) -> None:
    key, equals, text = (part.strip() for part in line.partition("="))
    key = key.lower()
    if not equals:
        raise ParameterError(f"{line[:80]!r} is not of the form key=value.")
    if key not in KEYS:
        if key not in PARAMETERS and key != "weightlimit":
            raise ParameterError(f"{key[:80]!r} is no parameter. A field takes {', '.join(KEYS)}.")
        if fields:
            fields[-1].setdefault(IGNORED, []).append(key)
        return
    if "\ufffd" in text:
        raise ParameterError("it has letters in an unknown encoding. Save the file as UTF-8.")
    if key != "mask" and re.search(rf"[\s,;]({'|'.join(KEYS)})\s*=", text):
        raise ParameterError("it has several keys. Give each a line of its own.")
    if key == "imagename":
        if len(fields) == MOST_FIELDS:
            raise ParameterError(
                f"there may be at most {MOST_FIELDS} fields. Keep those of the brightest sources, "
                "or raise imsize to hold them."
            )
        fields.append({})
    if not fields:
        raise ParameterError(f"{key} comes before imagename, with which each field begins.")
    if key in fields[-1]:
        raise ParameterError(f"{key} is set twice for {fields[-1]['imagename']}.")
    fields[-1][key] = PARAMETERS[key].checked(_value(key, text))


def _value(key: str, text: str) -> Any:
    text = _unquoted(text)
    if key == "mask" and re.fullmatch(r"\[.*\]", text):
        quoted = re.findall(rf"[{_QUOTES}]([^{_QUOTES}]*)[{_QUOTES}]", text)
        return quoted or text[1:-1].strip()
    items: list[Any] = [text]
    if key in _LISTS:
        brackets = text[:1] + text[-1:] in ("[]", "()")
        items = [_unquoted(item) for item in (text[1:-1] if brackets else text).split(",")]
    if key in _WHOLE_NUMBERS:
        if not all(re.fullmatch(r"[-+]?[0-9]{1,18}", item) for item in items):
            raise ParameterError(f"{key}={text[:80]} must be in whole numbers.")
        items = list(map(int, items))
    if key == "cell" and len(items) == 2 and items[0].isdigit() and not items[1].isdigit():
        raise ParameterError(f"cell={text} is ambiguous. Write decimals with a point.")
    return items if key in _LISTS else items[0]


def _unquoted(text: str) -> str:
    text = text.strip()
    quoted = len(text) > 1 and text[0] in _QUOTES and text[-1] in _QUOTES
    return text[1:-1].strip() if quoted else text
