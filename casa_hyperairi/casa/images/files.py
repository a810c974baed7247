"""CASA images, written and read one plane at a time."""

import json
import os
import tempfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.casa.images.beam_records import beam_of, with_beams
from casa_hyperairi.casa.images.coordinates import Coordinates, stokes_planes
from casa_hyperairi.casa.log import ORIGIN
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.errors import DataError

CHECKSUM_KEY = "hyairsum"
"""The entry of `miscinfo` that tells whether the pixels are still those that were written."""
_HELD_PIXELS = 2**18
"""Smaller planes are written several at a time, since each call of the tool takes a millisecond."""
_STRIP_PIXELS = 2**20
"""Written in one call, which copies them in double precision."""
_FITS_HEADER_BYTES = 10 * 2880
"""Enough blocks to hold the cards of the axes."""
_IMAGE_TYPES = {"rad/m2": "Rotation Measure"}
"""CASA's name for what an image of this unit holds, if that is no intensity."""


@dataclass(frozen=True)
class Header:
    """All that an image holds but its pixels."""

    shape: tuple[int, int, int]
    """(nx, ny, channels)."""
    coordinates: Coordinates
    unit: str = ""
    beams: Sequence[Beam] = ()
    """One for each channel, one for all of them, or none."""
    source: str = ""
    miscinfo: Mapping[str, Any] | None = None
    history: Sequence[str] = ()
    summary: str = ""
    """Kept as a keyword of the table, since exportfits fails on a long entry of `miscinfo`."""
    stokes: int = 0
    """The place on the Stokes axis that the pixels and beams are for."""


class ImageWriter:
    """Fills one Stokes parameter of an image with tclean's axes. The first one makes the image."""

    def __init__(self, path: Path, header: Header) -> None:
        self._path, self._header = path, header
        self._image = load_casatools().image()
        self._image.dohistory(False)  # It would add lines for every plane.
        nx, ny, channels = header.shape
        self._new = not path.exists()
        self._held: dict[int, tuple[Image, Mask]] = {}
        with self._errors():
            if self._new:
                shape = [nx, ny, len(stokes_planes(header.coordinates)), channels]
                self._image.fromshape(str(path), shape, header.coordinates, log=False)
            else:
                self._image.open(str(path), cache=False)

    def put(self, channel: int, pixels: Image, valid: Mask | None = None) -> None:
        """Write one plane, masked where it is not `valid`."""
        shown = np.ones(pixels.shape, bool) if valid is None else valid.copy()
        self._held[channel] = pixels.copy(), shown
        if len(self._held) * pixels.size >= _HELD_PIXELS:
            self._write_held()

    def finish(self) -> None:
        """Write the header and close the image."""
        header = self._header
        self._write_held()
        with self._errors():
            self._image.setbrightnessunit(header.unit)
            if self._new:
                self._image.sethistory(ORIGIN, list(header.history))
            self._image.unlock()
            self.close()
            stamp(self._path, header)

    def close(self) -> None:
        self._image.done()

    def _write_held(self) -> None:
        channels = np.array(sorted(self._held))
        for run in filter(len, np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1)):
            planes = zip(*map(self._held.pop, run), strict=True)
            pixels, valid = (np.stack(kind, axis=-1)[:, :, None] for kind in planes)
            first = [0, 0, self._header.stokes, int(run[0])]
            with self._errors():
                self._put_pixels(pixels, first)
                if not valid.all():
                    last = (np.add(first, pixels.shape) - 1).tolist()
                    box = load_casatools().regionmanager().box(first, last)
                    self._image.putregion(pixelmask=valid, region=box)

    def _put_pixels(self, pixels: NDArray[Any], first: list[int]) -> None:
        """The tool is quickest with small arrays in its own order. An image starts as zeros."""
        rows = max(1, _STRIP_PIXELS // pixels[:, 0].size)
        for y in range(0, pixels.shape[1], rows):
            if (strip := pixels[:, y : y + rows]).any():
                self._image.putchunk(np.asfortranarray(strip, float), blc=[0, y, *first[2:]])

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise DataError(
                f"Could not write {self._path}. Check the free space there. CASA says: {error}"
            ) from error


class ImageReader:
    """A CASA or FITS image of the sky, with its axes in any order.

    One plane of its Stokes axis is read: that named `stokes`, or else the first.
    """

    def __init__(self, image: Any, name: str, stokes: str = "") -> None:
        self._image, self.name = image, name
        tool = image.coordsys()
        try:
            self.coordinates: Coordinates = tool.torecord()
            self._axes = {k: _pixel_axes(tool, k) for k in ("direction", "spectral", "stokes")}
            self.stokes_axis = stokes_planes(self.coordinates)
            self._stokes = self.stokes_axis.index(stokes) if stokes in self.stokes_axis else 0
            if len(self._axes["direction"]) != 2:
                raise DataError(f"{name} has no sky coordinates.")
            lengths = image.shape()
            self.shape = (*(int(lengths[axis]) for axis in self._axes["direction"]),)
            self.frame = _native_frame(tool) if self._axes["spectral"] else ""
            """That of `frequencies`."""
            spectral = self._axes["spectral"]
            channels = np.arange(lengths[spectral[0]] if spectral else 1)
            self.frequencies = _frequencies(tool, spectral, channels)
            self.width = float(np.ptp(_frequencies(tool, spectral, np.array([-0.5, 0.5]))))
            """Of the first channel, in Hz."""
        finally:
            tool.done()
        self.unit: str = image.brightnessunit()

    def plane(self, channel: int = 0) -> tuple[Image, Mask]:
        """Return the pixels, indexed [x, y], and which of them are finite and unmasked."""
        blc, trc = ([0] * len(self._image.shape()) for _ in range(2))
        for axis, length in zip(self._axes["direction"], self.shape, strict=True):
            trc[axis] = length - 1
        for axis in self._axes["spectral"]:
            blc[axis] = trc[axis] = channel
        for axis in self._axes["stokes"]:
            blc[axis] = trc[axis] = self._stokes
        pixels, valid = (
            np.moveaxis(self._image.getchunk(blc, trc, getmask=m), self._axes["direction"], (0, 1))
            for m in (False, True)
        )
        valid = (valid & np.isfinite(pixels)).reshape(self.shape)
        return np.nan_to_num(pixels.reshape(self.shape).astype(np.float32), posinf=0), valid

    def beam(self, channel: int = 0) -> Beam | None:
        """Return the restoring beam of a channel, if the image has beams."""
        if planes := self._beams.get("beams"):
            return beam_of(planes[f"*{channel}"][f"*{self._stokes}"])
        return beam_of(self._beams) if self._beams else None

    @cached_property
    def _beams(self) -> dict[str, Any]:
        return dict(self._image.restoringbeam())


@contextmanager
def open_image(path: Path, role: str, stokes: str = "") -> Iterator[ImageReader]:
    """Open an image for reading. `role` is the parameter to blame if it cannot be."""
    if not os.path.exists(path):  # noqa: PTH110 - Path.exists raises for a long name
        raise DataError(f"{role}: the image {path} does not exist.")
    if _has_tabulated_axis(path):
        raise DataError(
            f"{role}: CASA cannot read the axis FREQ-TAB of {path}. Give the CASA image that it "
            "was exported from."
        )
    image = load_casatools().image()
    try:
        try:
            image.open(str(path), cache=False)
        except RuntimeError as error:
            raise DataError(f"{role}: {path} is not a CASA or FITS image ({error}).") from error
        yield ImageReader(image, f"{role}: {path}", stokes)
    finally:
        image.done()


def _has_tabulated_axis(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return b"= 'FREQ-TAB'" in file.read(_FITS_HEADER_BYTES)
    return False


def image_keyword(path: Path, name: str) -> Any:
    """Return a keyword of a CASA image's table, or None if either cannot be read."""
    if not (path / "table.dat").is_file():
        return None
    table = load_casatools().table()
    try:
        table.open(str(path), lockoptions={"option": "usernoread"})
        return table.getkeyword(name) if name in table.keywordnames() else None
    except RuntimeError:
        return None
    finally:
        table.close()


def stored_summary(path: Path) -> dict[str, Any]:
    """Return the summary of the thyperairi run that wrote an image, or nothing."""
    try:
        return dict(json.loads(image_keyword(path, "summary")))
    except (TypeError, ValueError):
        return {}


def is_edited(path: Path) -> bool:
    """Tell whether an image was changed, or derived from another, since an ImageWriter wrote it."""
    written = (image_keyword(path, "miscinfo") or {}).get(CHECKSUM_KEY)
    return written is not None and written != _checksum(path)


def _checksum(path: Path) -> str:
    total = 0
    for tiles in sorted(path.glob("table.f*_TSM*")) or sorted(path.glob("table.f*")):
        with tiles.open("rb") as file:
            while block := file.read(2**22):
                total = zlib.crc32(block, total)
    return f"{total:08x}"


def common_beam(beams: Sequence[Beam]) -> Beam:
    """Return CASA's smallest beam that encloses all of these."""
    if len(set(beams)) == 1:
        return beams[0]
    image, table = load_casatools().image(), load_casatools().table()
    with tempfile.TemporaryDirectory(prefix="thyperairi-") as folder:
        try:
            image.fromshape(path := f"{folder}/beams", [1, 1, 1, len(beams)], log=False)
            image.done()
            table.open(path, nomodify=False)
            table.putkeyword("imageinfo", with_beams(_image_info(table), beams, (1, len(beams)), 0))
            table.close()
            image.open(path, cache=False)
            found = image.commonbeam()
        finally:
            table.close()
            image.done()
    return beam_of(found | {"positionangle": found["pa"]})


def stamp(path: Path, header: Header) -> None:
    """Set the keywords of a closed image, its beams and checksum among them."""
    table = load_casatools().table()
    try:
        table.open(str(path), nomodify=False)
        planes = len(stokes_planes(header.coordinates)), header.shape[2]
        info = with_beams(_image_info(table), header.beams, planes, header.stokes)
        info["imagetype"] = _IMAGE_TYPES.get(header.unit, info.get("imagetype", "Intensity"))
        table.putkeyword("imageinfo", info | {"objectname": header.source})
        table.putkeyword("miscinfo", {**(header.miscinfo or {}), CHECKSUM_KEY: _checksum(path)})
        if header.summary:
            table.putkeyword("summary", header.summary)
        table.flush()
    finally:
        table.close()


def _image_info(table: Any) -> dict[str, Any]:
    known = "imageinfo" in table.keywordnames()
    return dict(table.getkeyword("imageinfo")) if known else {"imagetype": "Intensity"}


def _pixel_axes(tool: Any, kind: str) -> list[int]:
    found = tool.findcoordinate(kind)
    return [int(axis) for axis in found["pixel"] if axis >= 0] if found["return"] else []


def _native_frame(tool: Any) -> str:
    """Return the frame of the spectral axis, and take off any conversion to another."""
    frame = str(tool.referencecode("spectral")[0])
    if tool.conversiontype("spectral") != frame:
        tool.setconversiontype(spectral=frame)
    return frame


def _frequencies(tool: Any, axes: list[int], channels: NDArray[Any]) -> NDArray[np.float64]:
    if not axes:
        return np.array([np.nan])
    (axis,) = axes
    pixels = np.repeat(tool.referencepixel()["numeric"][:, None], len(channels), axis=1)
    pixels[axis] = channels
    tool.setunits(type="spectral", value="Hz")
    world_axis = tool.findcoordinate("spectral")["world"][0]
    return np.asarray(tool.toworldmany(pixels)["numeric"][world_axis], float).reshape(-1)
