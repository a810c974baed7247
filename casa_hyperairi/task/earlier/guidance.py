"""The user's mask, starting model and spectral index, on this rank's planes."""

import logging
import math
import os
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.casa.beams.mosaic_beam import AnyBeam
from casa_hyperairi.casa.geometry.spectral_frames import frequencies_in
from casa_hyperairi.casa.images.coordinates import Coordinates
from casa_hyperairi.casa.images.files import open_image
from casa_hyperairi.casa.images.regions import draw_region, is_region, read_text
from casa_hyperairi.casa.images.regridding import Regridder
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.task.earlier.stored_models import named_sky, planes_of
from casa_hyperairi.task.products.store import has_sky_spectra
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)

_FITS_SIGNATURE = b"SIMPLE  ="


def read_support(job: Job) -> Mask | None:
    """Return where the model of each of my channels may be non-zero."""
    guidance, frequencies = job.settings.guidance, job.layout.axis.frequencies
    taken = job.neighbours.taken(job.layout)
    if not (guidance.masks or guidance.pbmask or taken.any()):
        return None
    support = np.full((len(job.channels), *job.layout.grid.shape), not guidance.masks)
    for entry in guidance.masks:
        masks = _mask(job.layout, job.channels, job.coordinates, entry)
        for union, part in zip(support, masks, strict=True):
            union |= part
    if guidance.pbmask:
        for plane, channel in zip(support, job.channels, strict=True):
            plane &= job.primary_beam.at(frequencies[channel]) > guidance.pbmask
    support &= ~taken
    return support


def read_start(job: Job) -> SkyCube | None:
    """Return the starting model of each of my channels. Collective."""
    if (sky := named_sky(job)) is None:
        return None
    start = planes_of(job, sky)
    if not any(job.comm.gather(start.any())) and not job.layout.stokes_index:
        log.warning("startmodel has no flux inside the image.")
    return start


def read_alpha(
    layout: Layout, coordinates: Coordinates, primary_beam: AnyBeam, path: Path
) -> Image:
    """Return a map of the model's spectral index, with NaN where it is masked or does not reach.

    The model holds the primary beam, so the beam's index is added to a map that is the sky's.
    """
    with open_image(path, "alpha") as image:
        if len(image.frequencies) > 1:
            raise ParameterError(f"alpha: {path} has several channels, and must be one map.")
        pixels, valid = image.plane()
        regridder = Regridder(image, coordinates, layout.grid.shape)
    alpha = regridder.sample(np.where(valid, pixels, np.float32("nan")), math.nan)
    if np.isnan(alpha).all():
        raise DataError(f"alpha: {path} has no unmasked pixel inside the image.")
    if has_sky_spectra(path) and len((axis := layout.axis).frequencies) > 1:
        alpha += primary_beam.spectral_index(axis.frequencies, axis.reffreq)[0]
    return alpha


def _mask(layout: Layout, mine: list[int], coordinates: Coordinates, entry: str) -> list[Mask]:
    path = Path(entry)
    if not path.is_absolute() and is_region(entry):
        return draw_region(entry, coordinates, layout.cube_shape, mine, layout.stokes_index)
    if not os.path.exists(path):  # noqa: PTH110 - Path.exists raises for a long name
        raise ParameterError(
            f"mask: {entry[:200]!r} is neither a file nor a region such as "
            "'circle[[64pix, 64pix], 10pix]'."
        )
    if path.is_dir() or _is_fits(path):
        return _image_mask(layout, mine, coordinates, path)
    if not is_region(text := read_text(path)):
        raise ParameterError(f"mask: {path} is not an image, and holds no region in CRTF.")
    return draw_region(text, coordinates, layout.cube_shape, mine, layout.stokes_index)


def _is_fits(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_FITS_SIGNATURE)) == _FITS_SIGNATURE


def _image_mask(
    layout: Layout, mine: list[int], coordinates: Coordinates, path: Path
) -> list[Mask]:
    masks = []
    with open_image(path, "mask", layout.stokes) as image:
        regridder = Regridder(image, coordinates, layout.grid.shape)
        theirs = frequencies_in(image, layout)
        spacing = np.abs(np.diff(theirs)).max(initial=0) or math.inf
        for frequency in layout.axis.frequencies[mine]:
            nearest = int(np.abs(theirs - frequency).argmin())
            pixels, valid = image.plane(nearest)
            beyond_band = abs(frequency - theirs[nearest]) > 0.501 * spacing
            masks.append((regridder.sample(pixels * valid, 0) != 0) & (not beyond_band))
    return masks
