"""CASA's region text (CRTF), drawn on the pixels of the cube by CASA's own parser."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Mask
from casa_hyperairi.casa.images.coordinates import Coordinates, stokes_planes
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.errors import ParameterError

_SHAPE = re.compile(r"^[^\S\n]*([+-]\s*)?(ann\s+)?[a-z]+\s*\[", re.IGNORECASE | re.MULTILINE)
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def is_region(text: str) -> bool:
    """Tell whether the text holds a CRTF shape."""
    return bool(_SHAPE.search(text))


def read_text(path: Path) -> str:
    """Return the text of a file, however an editor encoded it. Unknown letters become U+FFFD."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    return "\n".join(data.decode(encoding, errors="replace").splitlines())


def draw_region(
    text: str,
    coordinates: Coordinates,
    shape: tuple[int, int, int],
    channels: Sequence[int],
    stokes: int = 0,
    role: str = "mask",
) -> list[Mask]:
    """Return which pixels the regions cover in some channels of a cube of `shape`."""
    lines = (line.strip() for line in text.replace("\xa0", " ").splitlines())
    text = "\n".join(line for line in lines if line and not line.startswith("#"))
    if re.search(r"\brange\s*=", text):
        return _draw(text, coordinates, shape, channels, stokes, role)
    return _draw(text, coordinates, (*shape[:2], 1), [0], stokes, role) * len(channels)


def _draw(
    text: str,
    coordinates: Coordinates,
    shape: tuple[int, int, int],
    channels: Sequence[int],
    stokes: int,
    role: str,
) -> list[Mask]:
    casatools = load_casatools()
    canvas, regions = casatools.image(), casatools.regionmanager()
    axes = [*shape[:2], len(stokes_planes(coordinates)), shape[2]]
    try:
        region = regions.fromtext(text.encode("ascii", "replace").decode(), axes, coordinates)
        canvas.fromshape("", axes, coordinates, log=False)
        return _covered(canvas, region, shape[:2], channels, stokes)
    except RuntimeError as error:
        raise ParameterError(
            f"{role}: CASA cannot draw {text[:200]!r} on this image. It must be CRTF, such as "
            f"'circle[[64pix, 64pix], 10pix]', and overlap the field. CASA says: {error}"
        ) from error
    finally:
        canvas.done()
        regions.done()


def _covered(
    canvas: Any,
    region: dict[str, Any],
    shape: tuple[int, int],
    channels: Sequence[int],
    stokes: int,
) -> list[Mask]:
    box = canvas.boundingbox(region)
    (x0, y0, lowest, first), (x1, y1, highest, last) = box["blc"], box["trc"]
    masks = [np.zeros(shape, bool) for _ in channels]
    inside = canvas.subimage(region=region, list=False)
    try:
        for mask, channel in zip(masks, channels, strict=True):
            if first <= channel <= last and lowest <= stokes <= highest:
                plane = [int(stokes - lowest), int(channel - first)]
                part = inside.getchunk([0, 0, *plane], [-1, -1, *plane], getmask=True)
                mask[x0 : x1 + 1, y0 : y1 + 1] = part[:, :, 0, 0]
    finally:
        inside.done()
    return masks
