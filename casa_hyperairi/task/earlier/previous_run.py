"""What an earlier run left under this imagename: its images and its checkpoint."""

import itertools
import logging
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Cube
from casa_hyperairi.casa.images.coordinates import Coordinates
from casa_hyperairi.casa.images.files import ImageReader, open_image
from casa_hyperairi.casa.images.regridding import Regridder
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.engine.communicator import Communicator, Team
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.solver.checkpoint import MANIFEST, SHELF_CHECKSUM, SIGNED, Checkpoint
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.interferometer import Interferometer
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.task.call.parameters import PARAMETERS
from casa_hyperairi.task.earlier.stored_models import earlier_sky, planes_of
from casa_hyperairi.task.products.workspace import IMAGES, Workspace, has_images, is_ours
from casa_hyperairi.task.results.result import Result
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)

_SHAPING_THE_ITERATION = (
    *("deconvolver", "accelerate", "noisescale", "alpha", "fixalpha", "shelf", "seed"),
    "psfcutoff",
)


def stored_planes(job: Job, suffix: str) -> Cube | None:
    """Return my channels of an earlier product, or None if there is none on these pixels."""
    if not job.product(suffix).is_dir():
        return None
    with open_image(job.product(suffix), "imagename", job.layout.stokes) as image:
        if not _same_axes(job.layout, job.coordinates, image):
            return None
        planes = np.empty((len(job.channels), *image.shape), np.float32)
        for plane, channel in zip(planes, job.channels, strict=True):
            plane[:] = image.plane(channel)[0]
    return planes


def required_planes(job: Job, suffix: str, switch: str) -> Cube:
    """Return my channels of the earlier product that `switch`=False relies on."""
    if (planes := stored_planes(job, suffix)) is None:
        raise ParameterError(
            f"{switch}=False needs {job.product(suffix)} from an earlier run with the same "
            f"pixels, channels and stokes. Set {switch}=True."
        )
    return planes


def stored_beams(
    layout: Layout, mine: list[int], workspace: Workspace
) -> list[tuple[float, Beam | None]]:
    """Return the sum of weights and the fitted beam of my channels, from an earlier run."""
    with open_image(workspace.product("sumwt"), "calcpsf=False", layout.stokes) as image:
        sums = [float(image.plane(channel)[0][0, 0]) for channel in mine]
    with open_image(workspace.product("psf"), "calcpsf=False", layout.stokes) as image:
        beams = [image.beam(channel) for channel in mine]
    return [(total, beam if total else None) for total, beam in zip(sums, beams, strict=True)]


def stored_model(job: Job) -> SkyCube | None:
    """Return the .model that tclean would go on from, unless it is empty.

    Another task's model is taken only on the express word of calcres=False.
    """
    trusted = not job.settings.output.calcres or _has_own_model(job.workspace)
    sky = earlier_sky(job) if trusted else None
    return planes_of(job, sky) if sky and sky.fits and not sky.is_empty() else None


def models_to_spare(job: Job, result: Result) -> list[str]:
    """Return the earlier models that a run without iterations has nothing to replace with."""
    if job.settings.iterates or result.model_is_stored or not _has_own_model(job.workspace):
        return []
    sky = earlier_sky(job)
    return (
        [s for s in IMAGES if s.startswith(("model", "cl"))] if sky and not sky.is_empty() else []
    )


def _has_own_model(workspace: Workspace) -> bool:
    found = [path for s in ("model", "model.tt0") if (path := workspace.product(s)).exists()]
    return bool(found) and all(map(is_ours, found))


def open_checkpoint(
    job: Job,
    band: Band,
    channels: Sequence[Interferometer],
    guides: Mapping[str, Iterable[NDArray[Any]] | None],
    part: str = "",
) -> tuple[Checkpoint, bool]:
    """Return the run's checkpoint and whether it is to be resumed. Collective.

    `guides` are my planes of the images that steer the iteration, such as its mask. Stokes
    parameters after the first have their checkpoints inside its own, in the folder `part`.
    """
    fingerprint = {name: job.parameters[name] for name in _SHAPING_THE_ITERATION}
    fingerprint |= job.layout.fingerprint | {SIGNED: job.settings.solver.signed}
    # Checkpoints older than these parameters lack them, as does a run that leaves them alone.
    for name in ("baddata", "without", "selfcal", "solint", "sdgain", "sdfactor", "averaging"):
        if job.parameters[name] != PARAMETERS[name].default:
            fingerprint[name] = job.parameters[name]
    fingerprint["the checksum of the visibilities"] = _checksum(band, (c.digest for c in channels))
    for name, planes in guides.items():
        parts = (zlib.crc32(plane.tobytes()) for plane in (() if planes is None else planes))
        fingerprint[f"the checksum of {name}"] = _checksum(band, parts)
    if (prior := job.settings.prior).shelf and "sara" not in prior.deconvolver:
        from casa_hyperairi.engine.priors.learned.shelf import shelf_checksum

        fingerprint[SHELF_CHECKSUM] = shelf_checksum(prior.shelf)
    path = job.product("checkpoint") / part
    checkpoint = Checkpoint(path, fingerprint, band)
    if job.settings.output.restart and job.comm.gather((path / MANIFEST).exists())[0]:
        if not (objection := checkpoint.mismatch()):
            log.info("Going on from %s. niter counts its iterations too.", path)
            return checkpoint, True
        _spare_unfinished(job.comm, job.workspace, part)
        # A later Stokes parameter starts afresh whenever the first has moved on.
        say = log.info if part else log.warning
        say("%s Starting afresh; the earlier products will be replaced.", objection)
    return _FreshCheckpoint(path, fingerprint, band), False


def _spare_unfinished(comm: Communicator, workspace: Workspace, part: str) -> None:
    """Keep a checkpoint that is all there is of an interrupted run. Collective."""
    if comm.rank == 0 and Team.of(comm).leads and not part and not has_images(workspace.imagename):
        labels = itertools.chain(["previous"], (f"previous_{n}" for n in itertools.count(2)))
        refuge = next(p for n in labels if not (p := workspace.product(f"{n}.checkpoint")).exists())
        workspace.product("checkpoint").rename(refuge)
        log.warning("The checkpoint of an unfinished run is kept as %s.", refuge)
    comm.gather(None)


class _FreshCheckpoint(Checkpoint):
    """Ignores the stored state, which survives until this run has one of its own to save."""

    def load(self) -> None:
        return None


def _checksum(band: Band, parts: Iterable[Any]) -> int:
    """Combine one value for each plane, in the same way for any number of ranks."""
    everyone = band.comm.gather([str(part) for part in parts])
    return zlib.crc32(" ".join(part for theirs in everyone for part in theirs).encode())


def _same_axes(layout: Layout, coordinates: Coordinates, image: ImageReader) -> bool:
    return (
        Regridder(image, coordinates, layout.grid.shape).identical
        and image.stokes_axis == layout.stokes_axis
        and layout.axis.has_channels(image.frequencies)
    )
