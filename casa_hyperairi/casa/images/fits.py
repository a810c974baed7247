"""From a CASA image to FITS, keeping the frequencies of unevenly spaced planes."""

import logging
import os
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.spectral_axis import SAME_CHANNEL, SpectralAxis
from casa_hyperairi.casa.images.files import open_image
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.errors import DataError, ParameterError

log = logging.getLogger(__name__)

_TABLE, _COLUMN = "WCS-TAB", "FREQUENCY"
_BEAM_KEYS = ("BMAJ", "BMIN", "BPA")
_SAME_BEAM = 1e-3
"""Beams this close give the same fluxes, for any calibration that there is."""


def export_fits(
    imagename: str | os.PathLike[str],
    fitsimage: str | os.PathLike[str],
    overwrite: bool = False,
    split: bool = False,
) -> list[str]:
    """Write a CASA image as FITS with every plane at its own frequency, and return the paths.

    Evenly spaced planes are written as by `exportfits`. Those that are even in optical velocity
    get that axis, VOPT, and others the standard's tabulated axis, FREQ-TAB. A plane may move by up
    to 1% of its width, so that CASA can read the file.

    With `split`, each plane goes to its own plain file: cube-0000.fits and so on for
    `fitsimage='cube.fits'`. An existing file is an error, unless `overwrite` is set.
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
    if (shifts > SAME_CHANNEL * np.abs(axis.widths[1:])).any():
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
    from astropy.io import fits

    with fits.open(path, mode="update") as hdus:
        if len(wanted) == 1 and "BEAMS" in hdus:
            _put_beam_in_header(hdus)
        if not _is_even(wanted):
            _replace_axis(hdus, wanted)


def _is_even(values: Vector) -> bool:
    shifts = abs(values - np.linspace(values[0], values[-1], len(values)))
    return len(values) < 3 or bool(shifts.max() <= SAME_CHANNEL * abs(np.diff(values)).min())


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


def _put_beam_in_header(hdus: Any) -> None:
    """Replace one plane's table of beams by BMAJ, BMIN and BPA, if its Stokes parameters agree."""
    header, table = hdus[0].header, hdus["BEAMS"]
    beams = np.transpose([table.data[key] for key in _BEAM_KEYS]).astype(float)
    sizes, angles = beams[:, :2], beams[:, 2]
    if np.allclose(sizes, sizes[0], rtol=_SAME_BEAM, atol=0) and np.ptp(angles) < 180 * _SAME_BEAM:
        for key, value in zip(_BEAM_KEYS, beams[0], strict=True):
            header[key] = value / 3600 if table.columns[key].unit == "arcsec" else value
        del hdus["BEAMS"], header["CASAMBM"]


def _replace_axis(hdus: Any, frequencies: Vector) -> None:
    """Describe planes that are uneven in frequency (Greisen et al. 2006, A&A 446, 747)."""
    from astropy.io import fits

    header, count = hdus[0].header, len(frequencies)
    axis = next(n for n in range(1, header["NAXIS"] + 1) if header[f"CTYPE{n}"] == "FREQ")
    for key in ("ALTRVAL", "ALTRPIX", "VELREF"):
        header.remove(key, ignore_missing=True)
    if (rest := header.get("RESTFRQ", 0)) > 0 and _is_even(1 / frequencies):
        first, last = LIGHT_SPEED * (rest / frequencies[[0, -1]] - 1)
        keys = {"CTYPE": "VOPT", "CUNIT": "m/s", "CRVAL": first}
        keys["CDELT"] = (last - first) / (count - 1)
    else:
        # A reader that ignores the table then shows plane numbers, not plausible frequencies.
        keys = {"CTYPE": "FREQ-TAB", "CRVAL": 1.0, "CDELT": 1.0}
        header[f"PS{axis}_0"], header[f"PS{axis}_1"] = _TABLE, _COLUMN
        values = [frequencies[:, None]]
        column = fits.Column(_COLUMN, f"{count}D", "Hz", dim=f"(1,{count})", array=values)
        hdus.append(fits.BinTableHDU.from_columns([column], name=_TABLE))
    header.update({f"{key}{axis}": value for key, value in (keys | {"CRPIX": 1.0}).items()})
