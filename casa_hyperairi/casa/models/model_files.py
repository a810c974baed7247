"""Which files make up a stored model, of this task or of tclean, and what was written beside it."""

import itertools
import re
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.casa.images.files import open_image


def whole_image(imagename: Path | str, kind: str = "model") -> list[Path]:
    """Return IMAGENAME.KIND, a cube or one plane, or nothing if it does not exist."""
    path = Path(f"{imagename}.{kind}")
    return [path] if path.is_dir() else []


def taylor_terms(imagename: Path | str, kind: str = "model", most: int | None = None) -> list[Path]:
    """Return IMAGENAME.KIND.tt0, .tt1 and so on, up to the first that is missing."""
    names = (Path(f"{imagename}.{kind}.tt{order}") for order in itertools.count())
    return list(itertools.takewhile(Path.is_dir, itertools.islice(names, most)))


def beside(model: Path, kind: str) -> Path | None:
    """Return the .weight or .pb that was written with a .model or .model.ttN, if there is one."""
    if not (match := re.fullmatch(r"(.*)\.model(\.tt\d+)?", str(model))):
        return None
    of_cube = [] if match[2] else whole_image(match[1], kind)
    return next(iter(of_cube + taylor_terms(match[1], kind, 1)), None)


def plane_beside(
    model: Path, kind: str, shape: tuple[int, ...], frequency: float = 0.0, stokes: str = ""
) -> Image | None:
    """Return the plane of that image which is nearest in frequency, if it has this shape."""
    if (path := beside(model, kind)) is None:
        return None
    with open_image(path, "imagename", stokes) as image:
        nearest = int(np.abs(image.frequencies - frequency).argmin())
        return image.plane(nearest)[0] if image.shape == shape else None
