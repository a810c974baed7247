"""IMAGENAME.draws: a folder with the errors of a run's draws, in one file for each plane.

A file is NumPy's compressed archive of `version`, `scale` in Jy/pixel, and `errors`, which is
(draws, nx, ny) in half precision and in units of `scale`.
"""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Cube
from casa_hyperairi.errors import DataError

VERSION = 1
_LARGEST = 1e4
"""Half precision then holds errors down to 1e-8 of the largest."""


@dataclass(frozen=True)
class StoredDraws:
    folder: Path

    def put(self, stokes: str, channel: int, errors: Cube) -> None:
        self.folder.mkdir(exist_ok=True)
        scale = float(abs(errors).max()) / _LARGEST or 1.0
        stored = (errors / scale).astype(np.float16)
        np.savez_compressed(
            self._path(stokes, channel), version=VERSION, scale=scale, errors=stored
        )

    def get(self, stokes: str, channel: int) -> Cube:
        path = self._path(stokes, channel)
        try:
            with np.load(path, allow_pickle=False) as stored:
                if stored["version"] > VERSION:
                    raise DataError(f"{path} is from a later casa-hyperairi. Upgrade to read it.")
                return np.asarray(stored["errors"] * stored["scale"], np.float32)
        except DataError:
            raise
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise DataError(
                f"imagename: {path} cannot be read, and errors need the run's draws. Repeat the "
                "call of thyperairi with nrealizations=16."
            ) from error

    def _path(self, stokes: str, channel: int) -> Path:
        return self.folder / f"{stokes}-{channel}.npz"
