"""Self-contained HTML pages. The templates escape every value, so users' text stays text."""

import base64
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from casa_hyperairi import units
from casa_hyperairi.errors import DataError


@dataclass(frozen=True)
class Picture:
    """A figure as a page holds it."""

    caption: str
    png: str
    """Base64."""

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Picture":
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png")
        return cls(caption, base64.b64encode(buffer.getvalue()).decode())


@contextmanager
def plain_style() -> Iterator[None]:
    """Draw with matplotlib's defaults, whatever the user's session has set."""
    with matplotlib.style.context("default"):
        yield


def _with_micro_sign(text: str) -> str:
    """Write the unit as the plots do. Texts are made in ASCII, for the CASA log."""
    return text.replace(" uJy", " \N{MICRO SIGN}Jy")


def write_page(path: Path, template: Path, **values: Any) -> None:
    """Fill a template, which may extend layout.html, and put it at `path` whole or not at all."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, Path(__file__).parent]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {
        "number": units.number_text,
        "flux": lambda *given: _with_micro_sign(units.flux_text(*given)),
        "micro": _with_micro_sign,
        "angle": units.angle_text,
        "frequency": units.frequency_text,
    }
    text = environment.get_template(template.name).render(values)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8", errors="replace")
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise DataError(f"{path} cannot be written: {error.strerror}.") from error
