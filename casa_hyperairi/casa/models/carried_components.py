"""The components that a model image carries beside its pixels, as a keyword of its table."""

import json
import logging
from pathlib import Path

import numpy as np

from casa_hyperairi.casa.images.files import image_keyword, is_edited
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.errors import DataError

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_KEYWORD = "components"


def carry(path: Path, stokes: str, components: Components) -> None:
    """Record in a finished image the components of one Stokes parameter, for all its channels."""
    record = json.loads(image_keyword(path, _KEYWORD) or "{}") | {"version": FORMAT_VERSION}
    record.setdefault("stokes", {})[stokes] = {
        "positions": components.positions.tolist(),
        "flux": components.flux.tolist(),
        "signed": np.broadcast_to(components.signed, len(components)).tolist(),
    }
    table = load_casatools().table()
    try:
        table.open(str(path), nomodify=False)
        table.putkeyword(_KEYWORD, json.dumps(record))
        table.flush()
    finally:
        table.close()


def carried(path: Path, stokes: str, channels: int) -> Components:
    """Return an image's components. One whose pixels have been edited has none."""
    if not (text := image_keyword(path, _KEYWORD)):
        return Components.none(channels)
    try:
        record = json.loads(text)
        if record["version"] > FORMAT_VERSION:
            raise DataError(f"{path} has components from a later casa-hyperairi. Upgrade it.")
        if (entry := record["stokes"].get(stokes)) is None:
            return Components.none(channels)
        positions = np.array(entry["positions"], float).reshape(-1, 2)
        flux = np.array(entry["flux"], float).reshape(channels, len(positions))
        signed = np.array(entry["signed"], bool).reshape(len(positions))
    except (ValueError, TypeError, KeyError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(f"The keyword {_KEYWORD} of {path} is damaged ({error}).") from error
    if is_edited(path):
        log.warning(
            "%s has been edited, so only its pixels are used. Its %d component(s) are left out "
            "if they lie outside it, and otherwise count as the pixels now show them.",
            *(path, len(positions)),
        )
        return Components.none(channels)
    return Components(positions, flux, signed)
