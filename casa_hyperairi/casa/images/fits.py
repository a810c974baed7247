"""From a CASA image to FITS, keeping the frequencies of unevenly spaced planes."""

import logging
import os
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.spectral_axis import SpectralAxis
from casa_hyperairi.casa.images.files import open_image
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.errors import DataError, ParameterError

log = logging.getLogger(__name__)

_TABLE, _COLUMN = "WCS-TAB", "FREQUENCY"
_EVEN = 1e-6
"""Planes this near a straight line, as a share of their spacing, are evenly spaced."""
_NOTICEABLE = 0.01
"""A shift of a plane by this share of its width is worth a warning."""


def export_fits(
    imagename: str | os.PathLike[str],
    fitsimage: str | os.PathLike[str],
    overwrite: bool = False,
    split: bool = False,
) -> list[str]:
    """Write a CASA image as FITS with every plane at its own frequency, and return the paths.

    Evenly spaced planes are written as by `exportfits`. Others get the standard's tabulated
    axis, FREQ-TAB. With `split`, each plane goes to its own plain file: cube-0000.fits and so on
    for `fitsimage='cube.fits'`. An existing file is an error, unless `overwrite` is set.
    """
    source, target = (Path(name).expanduser().absolute() for name in (imagename, fitsimage))
    with open_image(source, "imagename") as image:
        frequencies = image.frequencies
    planes: dict[Path, slice] = {target: slice(0, len(frequencies))}
    if split:
        numbers = range(len(frequencies))
        planes = {target.with_stem(f"{target.stem}-{n:04d}"): slice(n, n + 1) for n in numbers}
    for path in planes:
        _check_target(path, source, overwrite)
    with tempfile.TemporaryDirectory(prefix=".fits-", dir=target.parent) as folder:
        drafts = {path: Path(folder) / f"{n}.fits" for n, path in enumerate(planes)}
        for path, channels in planes.items():
            _write(source, drafts[path], channels, frequencies)
        for path, draft in drafts.items():
            draft.replace(path)
    return [str(path) for path in planes]


def warn_if_uneven(axis: SpectralAxis) -> None:
    """Say so if CASA's own export would move planes."""
    steps = np.diff(axis.frequencies)
    shifts = np.abs(np.cumsum(steps - steps[:1]))
    if (shifts > _NOTICEABLE * np.abs(axis.widths[1:])).any():
        log.warning(
            "The planes are unevenly spaced, and exportfits would put them on a linear axis, up "
            "to %.4g MHz from their frequencies. casa_hyperairi.export_fits keeps them.",
            shifts.max() / 1e6,
        )


def _check_target(path: Path, source: Path, overwrite: bool) -> None:
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise DataError(f"fitsimage: cannot write in {path.parent}. Choose another folder.")
    if "$" in str(path.parent):
        raise ParameterError(f"fitsimage: CASA would read the $ in {path} as a variable.")
    if path.is_dir() or path.resolve() == source.resolve():
        raise ParameterError(f"fitsimage: {path} is a folder or the image itself. Name a new file.")
    if path.exists() and not overwrite:
        raise ParameterError(f"fitsimage: {path} exists. Choose another name, or overwrite it.")


def _write(source: Path, path: Path, channels: slice, frequencies: Vector) -> None:
    wanted = frequencies[channels]
    try:
        with closing(load_casatools().image()) as whole:
            whole.open(str(source), cache=False)
            if np.isnan(wanted[0]):
                whole.tofits(str(path), stokeslast=True)
                return
            with closing(_evenly_spaced_view(whole, channels, frequencies)) as view:
                view.tofits(str(path), velocity=False, stokeslast=True)
    except RuntimeError as error:
        raise DataError(f"Could not write {source} as FITS. CASA says: {error}") from error
    line = np.linspace(wanted[0], wanted[-1], len(wanted))
    if len(wanted) > 2 and np.abs(wanted - line).max() > _EVEN * abs(line[1] - line[0]):
        _tabulate(path, wanted)


def _evenly_spaced_view(image: Any, channels: slice, frequencies: Vector) -> Any:
    """Return some channels on a linear axis through the first and last. The image is unchanged."""
    tool = image.coordsys()
    try:
        (axis,) = tool.findcoordinate("spectral")["pixel"]
        first, last = np.zeros(len(image.shape()), int), image.shape() - 1
        first[axis], last[axis] = channels.start, channels.stop - 1
        box = load_casatools().regionmanager().box(first.tolist(), last.tolist())
        view = image.subimage(region=box, list=False)
        record = tool.torecord()
    finally:
        tool.done()
    spectral = next(value for key, value in record.items() if key.startswith("spectral"))
    if spectral.pop("tabular", None) is not None:
        wanted = frequencies[channels]
        steps = np.diff(wanted) if len(wanted) > 1 else np.diff(frequencies)
        step = steps.mean() if len(wanted) > 1 else steps[np.abs(steps).argmin()]
        linear = {"crval": float(wanted[0]), "cdelt": float(step), "crpix": 0.0, "pc": 1.0}
        spectral |= {"wcs": linear | {"ctype": "FREQ"}, "unit": "Hz"}
        view.setcoordsys(record)
    return view


def _tabulate(path: Path, frequencies: Vector) -> None:
    """Replace the linear axis by a table (Greisen et al. 2006, A&A 446, 747, section 6)."""
    from astropy.io import fits

    count = len(frequencies)
    column = fits.Column(
        _COLUMN, f"{count}D", "Hz", dim=f"(1,{count})", array=[frequencies[:, None]]
    )
    with fits.open(path, mode="update") as hdus:
        header = hdus[0].header
        axis = next(n for n in range(1, header["NAXIS"] + 1) if header[f"CTYPE{n}"] == "FREQ")
        # A reader that ignores the table then shows plane numbers, not plausible frequencies.
        header.update({f"{key}{axis}": 1.0 for key in ("CRVAL", "CRPIX", "CDELT")})
        header[f"CTYPE{axis}"] = "FREQ-TAB"
        header[f"PS{axis}_0"], header[f"PS{axis}_1"] = _TABLE, _COLUMN
        for key in ("ALTRVAL", "ALTRPIX"):
            header.remove(key, ignore_missing=True)
        hdus.append(fits.BinTableHDU.from_columns([column], name=_TABLE))
