"""Draws that an interrupted run has finished, so that the next one need not make them again."""

import shutil
import zlib
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Cube
from casa_hyperairi.engine.terms.band import Band

VERSION = 1


class FinishedDraws:
    """One NumPy file for each draw and plane, in `folder` if there is one. Methods are collective.

    A file's name holds the format's version, the `options` and a checksum of the `model`, so that
    those of another run are never taken.
    """

    def __init__(
        self, folder: Path | None, band: Band, model: Cube, options: tuple[int, ...]
    ) -> None:
        self._folder, self._band = folder, band
        checksum = zlib.crc32(band.gather(zlib.crc32(plane.tobytes()) for plane in model).tobytes())
        self._prefix = "-".join(map(str, (VERSION, *options, checksum)))

    def get(self, draw: int) -> Cube | None:
        """Return the errors of my planes, if every rank has its own."""
        try:
            found = [np.load(path, allow_pickle=False) for path in self._paths(draw)]
        except (OSError, ValueError, EOFError):
            found = None
        if not all(self._band.comm.gather(bool(self._folder) and found is not None)):
            return None
        return np.array(found, np.float32).reshape(-1, *self._band.shape)

    def put(self, draw: int, errors: Cube) -> None:
        for path, error in zip(self._paths(draw), errors, strict=False):
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, error)

    def clear(self) -> None:
        self._band.comm.gather("All draws are made.")
        if self._folder and self._band.comm.rank == 0:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _paths(self, draw: int) -> list[Path]:
        names = (f"{self._prefix}-{draw}-{plane.index}.npy" for plane in self._band.planes)
        return [self._folder / name for name in names] if self._folder else []
