"""Finished images, thyperairi's or tclean's, that hold no table open between reads."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.casa.images.files import image_keyword, open_image, stored_summary
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.errors import DataError


@dataclass(frozen=True)
class Product:
    """The header of a CASA image."""

    path: Path
    role: str
    """The parameter that named it, for error messages."""
    grid: Grid
    frame: str
    centre: tuple[float, float]
    """Longitude and latitude of the reference pixel, in radians."""
    frequencies: Vector
    """Hz."""
    beams: tuple[Beam, ...]
    """One for each channel, or none."""
    stokes: str
    """The plane of `stokes_axis` that is read."""
    stokes_axis: tuple[str, ...]

    @classmethod
    def open(cls, path: str | Path, role: str = "imagename", stokes: str = "") -> "Product":
        """Open the plane of the Stokes axis of that name, or else the first."""
        with open_image(Path(path), role, stokes) as image:
            direction = image.coordinates["direction0"]
            (dx, dy), (x, y) = (_radians(direction, key) for key in ("cdelt", "crval"))
            beams = [image.beam(channel) for channel in range(len(image.frequencies))]
            return cls(
                Path(path),
                role,
                Grid((image.shape[0], image.shape[1]), (abs(dx), abs(dy))),
                direction["system"],
                (x % math.tau, y),
                image.frequencies,
                tuple(filter(None, beams)),
                stokes if stokes in image.stokes_axis else image.stokes_axis[0],
                image.stokes_axis,
            )

    def plane(self, channel: int = 0) -> Image:
        """Return one channel, with NaN where it is masked."""
        with open_image(self.path, self.role, self.stokes) as image:
            pixels, valid = image.plane(channel)
        pixels[~valid] = np.nan
        return pixels

    def cube(self) -> Cube:
        """Return every channel at once, with 0 where it is masked."""
        return np.nan_to_num([self.plane(channel) for channel in range(len(self.frequencies))])

    def summary(self) -> dict[str, Any]:
        """Return the summary of the thyperairi run that wrote this image."""
        if not (summary := stored_summary(self.path)):
            raise DataError(
                f"{self.role}: {self.path} was not written by thyperairi. Give the imagename of "
                "one of its runs."
            )
        return summary

    def target(self) -> str:
        """Return the name of the observed field."""
        return str((image_keyword(self.path, "imageinfo") or {}).get("objectname", ""))


def _radians(direction: dict[str, Any], key: str) -> list[float]:
    convert = load_casatools().quanta().convert
    return [
        float(convert({"value": float(value), "unit": str(unit)}, "rad")["value"])
        for value, unit in zip(direction[key], direction["units"], strict=True)
    ]
