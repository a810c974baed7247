"""A folder that holds a simulated observation and its true sky."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Cube
from casa_hyperairi.errors import DataError
from casa_hyperairi.report import scores

VERSION = 2
"""Version 1 lacks `oversample` and bandlimited.fits: its sky lies on the pixels of truth.fits."""


@dataclass(frozen=True)
class Case:
    """The contents of case.json, beside which lie the MeasurementSets and truth.fits."""

    folder: Path
    vis: tuple[str, ...]
    """Names of the MeasurementSets inside the folder."""
    imsize: int
    cell_arcsec: float
    freqs: tuple[float, ...]
    """Hz."""
    dynamic_range: float
    """The true peak over the heuristic image noise with Briggs 0."""
    tau: float
    """Standard deviation in Jy of the complex noise on one Stokes I visibility."""
    rows: int
    oversample: int = 1
    """How many times finer than truth.fits the sky was drawn. Above 1, points lie anywhere."""

    @classmethod
    def load(cls, folder: str | Path) -> "Case":
        path = Path(folder).resolve() / "case.json"
        try:
            stored = json.loads(path.read_text())
            if stored.get("version", VERSION) > VERSION:
                raise DataError(f"{path} was written by a newer casa-hyperairi. Upgrade it.")
            return cls(
                path.parent,
                tuple(stored["vis"]),
                int(stored["imsize"]),
                float(stored["cell_arcsec"]),
                tuple(stored["freqs"]),
                float(stored["dynamic_range"]),
                float(stored["tau"]),
                int(stored["rows"]),
                int(stored.get("oversample", 1)),
            )
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise DataError(
                f"{path} does not describe a case ({error}). Make one with "
                "'casa-hyperairi simulate'."
            ) from error

    def save(self) -> None:
        stored = {key: value for key, value in vars(self).items() if key != "folder"}
        (self.folder / "case.json").write_text(json.dumps({"version": VERSION} | stored, indent=1))

    def parameters(self) -> dict[str, Any]:
        """Return the parameters with which thyperairi images this case onto the truth's grid."""
        return {
            "vis": [str(self.folder / name) for name in self.vis],
            "imsize": self.imsize,
            "cell": f"{self.cell_arcsec}arcsec",
            "nchan": len(self.freqs),
            "weighting": "briggs",
            "robust": 0.0,
            # A simulation has no primary beam, so none may mask the images.
            "pblimit": -0.2,
        }

    def truth(self) -> Cube:
        """Return the true sky in Jy/pixel."""
        return read_fits_cube(self.folder / "truth.fits")

    def bandlimited_truth(self) -> Cube:
        """Return the cube that, smoothed to a beam, is the true sky smoothed to that beam."""
        name = "truth.fits" if self.oversample == 1 else "bandlimited.fits"
        return read_fits_cube(self.folder / name)

    @property
    def sigma(self) -> float:
        """The noise of a naturally weighted image of the whole band, in Jy/beam."""
        return self.tau / math.sqrt(2 * self.rows * len(self.freqs))

    def score(self, cube: Cube) -> dict[str, float]:
        """Return the scores of a cube in Jy/pixel."""
        return scores.score(cube, self.truth(), self.freqs, self.dynamic_range)


def read_fits_cube(path: Path) -> Cube:
    """Return the planes of a FITS image, indexed [plane, x, y], with blanks set to 0."""
    from astropy.io import fits

    try:
        pixels = np.asarray(fits.getdata(path), np.float32)
    except (OSError, IndexError, TypeError, ValueError) as error:
        raise DataError(f"{path} cannot be read as a FITS image: {error}") from error
    if pixels.ndim < 2:
        raise DataError(f"{path} holds no image: its data have {pixels.ndim} axes.")
    planes = pixels.reshape(-1, *pixels.shape[-2:]).transpose(0, 2, 1)
    return np.nan_to_num(planes, copy=False, posinf=0, neginf=0)
