"""A true sky, and the scores of cubes against it and against the visibilities."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Cube
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.ms.layout import survey
from casa_hyperairi.casa.ms.planes import read_planes
from casa_hyperairi.casa.ms.request import parse_request
from casa_hyperairi.errors import DataError, HyperAiriError
from casa_hyperairi.report import scores
from casa_hyperairi.report.case import Case, read_fits_cube
from casa_hyperairi.report.finished_run import FinishedRun

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Truth:
    """The true sky in Jy/pixel, for the planes of a run that hold data."""

    cube: Cube
    dynamic_range: float

    @classmethod
    def load(cls, name: str | Path, run: FinishedRun) -> "Truth":
        """Read a case folder, a FITS cube or a CASA image on the run's grid."""
        path, dynamic_range = Path(name), None
        if (path / "case.json").exists():
            case = Case.load(path)
            cube, dynamic_range = case.truth(), case.dynamic_range
        elif path.is_dir():
            cube = Product.open(path, "truth").cube()
        else:
            cube = read_fits_cube(path)
        model = run.open("model")
        if cube.shape != (wanted := (len(model.frequencies), *model.grid.shape)):
            raise DataError(
                f"truth: {path} has (planes, nx, ny) = {cube.shape}, but {model.path} has "
                f"{wanted}. Image with the size and the planes of the true sky."
            )
        measured = float(abs(cube).max()) / run.noise
        return cls(cube[run.filled], dynamic_range or measured)


def residual_to_dirty(run: FinishedRun, models: Mapping[str, Cube]) -> dict[str, float]:
    """Return each model's RDR, from the run's own visibilities and weights; NaN without them."""
    try:
        layout = survey(parse_request(dict(run.summary["parameters"])))
        with read_planes(layout, run.filled, solve=False) as reading:
            channels = reading.channels
            dirty = np.array([channel.dirty for channel in channels])
            residuals = {
                name: np.array([c.residual(p, 1) for c, p in zip(channels, cube, strict=True)])
                for name, cube in models.items()
            }
    except HyperAiriError as error:
        log.warning("The RDR is left out, as the visibilities cannot be read: %s", error)
        return dict.fromkeys(models, math.nan)
    return {name: scores.rdr(residual, dirty) for name, residual in residuals.items()}
