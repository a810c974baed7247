"""The one way from a call to a model on disk: which it means, and that on this rank's planes."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.casa.beams.mosaic_beam import AnyBeam
from casa_hyperairi.casa.images.files import is_edited
from casa_hyperairi.casa.models.model_files import plane_beside, taylor_terms, whole_image
from casa_hyperairi.casa.models.stored_sky import StoredSky, ThroughBeam, open_sky
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.task.call.convention import Convention
from casa_hyperairi.task.earlier.normtype import flattening
from casa_hyperairi.task.products.store import has_sky_spectra
from casa_hyperairi.task.products.workspace import Workspace, is_ours
from casa_hyperairi.task.results.band_images import beam_ratio
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)


def stored_sky(job: Job) -> StoredSky | None:
    """Return the sky that startmodel names, or else the one under the imagename."""
    return named_sky(job) or earlier_sky(job)


def named_sky(job: Job) -> StoredSky | None:
    """Return the sky that startmodel names. An empty entry is a Taylor term of zero."""
    given = job.parameters["startmodel"]
    paths = [
        Path(name) if name else None for name in ([given] if isinstance(given, str) else given)
    ]
    return _open_model(job, paths, "startmodel") if any(paths) else None


def earlier_sky(job: Job) -> StoredSky | None:
    """Return the model that lies under this imagename, whichever task made it."""
    convention, imagename = job.settings.convention, job.workspace.imagename
    cube, terms = whole_image(imagename), taylor_terms(imagename, most=convention.nterms or None)
    if convention.dropin:  # tclean looks for one kind alone.
        paths = terms if convention.nterms else cube
    else:
        paths = cube if cube and not _terms_come_first(job.workspace, convention, terms) else terms
    return _open_model(job, paths, "imagename") if paths else None


def _terms_come_first(workspace: Workspace, convention: Convention, terms: list[Path]) -> bool:
    """Choose between .model and Taylor terms beside it, which may only restate it."""
    if not (convention.nterms and terms):
        return False
    if is_ours(workspace.product("model")):
        return not all(is_ours(term) and not is_edited(term) for term in terms)
    return not convention.sky_spectra  # tclean's 'mvc' predicts from its cube.


def _open_model(job: Job, paths: Sequence[Path | None], role: str) -> StoredSky:
    """Open one image or Taylor terms, as the sky times the primary beam at each frequency."""
    sky, convention = open_sky(paths, role, job.layout), job.settings.convention
    first = sky.images[0].path
    if job.layout.mosaic and job.layout.mosaic.predicting:
        return sky
    named = convention.sky_spectra and convention.nterms and not is_ours(first)
    if len(sky.images) < 2 or not (named or has_sky_spectra(first)) or not job.primary_beam.known:
        return sky
    if not sky.fits:
        log.warning(
            "%s is free of the primary beam's spectrum, which can be put back only on its own "
            "pixels. Off the centre the spectra are too flat: give its imsize and cell.",
            first,
        )
        return sky
    return ThroughBeam(
        sky,
        partial(beam_ratio, job.primary_beam, gain=_held_gain(job.layout, job.primary_beam, first)),
        job.layout,
    )


def planes_of(job: Job, sky: StoredSky, flat_noise: bool = True) -> SkyCube:
    """Return a sky's model for each of my channels. A mosaic's is as stored unless `flat_noise`."""
    power = sky.images[0].power if flat_noise and job.layout.mosaic else 1
    frequencies = job.layout.axis.frequencies
    pixels, fluxes = np.empty((len(job.channels), *job.layout.grid.shape), np.float32), []
    for plane, frequency in zip(pixels, frequencies[job.channels], strict=True):
        found = sky.at(frequency)
        if power != 1:
            found = found.times(flattening(job.primary_beam, frequency, power))
        plane[:] = found.pixels
        fluxes.append(found.points.flux)
    # A rank with no plane needs the positions too.
    found = found if job.channels else sky.at(frequencies[0])
    positions = found.points.positions
    flux = np.array(fluxes).reshape(len(pixels), len(positions))
    return SkyCube(pixels, Components(positions, flux, found.signed))


def _held_gain(layout: Layout, primary_beam: AnyBeam, term: Path) -> Image:
    """Return the band's primary beam: the .pb.tt0 beside the terms, or else this selection's."""
    counts, frequencies = layout.visibilities, layout.axis.frequencies
    gain = np.zeros(layout.grid.shape, np.float32)
    for frequency, share in zip(frequencies, counts / counts.sum(), strict=True):
        gain += float(share) * primary_beam.at(frequency)
    stored = plane_beside(term, "pb", gain.shape)
    return gain if stored is None else np.where(stored > 0, stored, gain)
