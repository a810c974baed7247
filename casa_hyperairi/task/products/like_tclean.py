"""The products of the drop-in: those that tclean would leave, and no other."""

import shutil
from dataclasses import replace

from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.task.call.settings import Settings
from casa_hyperairi.task.earlier.normtype import as_stored
from casa_hyperairi.task.products.beams import PlaneBeams
from casa_hyperairi.task.products.cubes import write_cubes
from casa_hyperairi.task.products.store import POWER_LAW, ProductStore
from casa_hyperairi.task.products.taylor import restore_band, write_band
from casa_hyperairi.task.products.workspace import IMAGES, Workspace
from casa_hyperairi.task.results.as_written import seen_band
from casa_hyperairi.task.results.result import Result


def write_like_tclean(store: ProductStore, result: Result) -> None:
    """Write one Stokes parameter's images. Collective."""
    job, output = store.job, store.job.settings.output
    if result.band is not None and not job.settings.grids:
        if job.comm.rank == 0 and output.restoration:
            restore_band(store, result.band)
        return
    result = as_stored(job, result, store.summary["sumwt"])
    if result.band is None:
        write_cubes(store, result.channels, PlaneBeams.of(job, store.summary))
        return
    if not job.settings.convention.mfs:
        channels = [replace(channel, mask=None) for channel in result.channels]
        write_cubes(store, channels, PlaneBeams.of(job, store.summary))
    mask = seen_band(job.comm, job.settings.guidance, result.channels, result.band).mask
    if job.comm.rank == 0:
        write_band(store, result.band)
        if mask is not None:
            store.write_map("mask", mask.astype("f"))


def discard_surplus(
    layout: Layout, workspace: Workspace, settings: Settings, has_mask: bool
) -> None:
    """Take out of the workspace what tclean would not write, or would leave as it is."""
    convention, guidance = settings.convention, settings.guidance
    surplus = ["image", "image.pbcor"] if convention.nterms else []
    if layout.stokes_axis != ("I",):
        surplus += POWER_LAW
    if not convention.cleans or guidance.masks == (str(workspace.product("mask")),):
        surplus.append("mask")
    iterated = settings.iterates and has_mask
    if convention.nterms and not iterated:
        surplus.append("model")
    if not (convention.named["calcres"] or settings.iterates):
        surplus += [suffix for suffix in IMAGES if suffix.startswith("residual.tt")]
    needs_model = settings.output.restoration or convention.cleans or guidance.startmodel
    for suffix in (s for s in IMAGES if s.startswith("model") and not iterated):
        if workspace.product(suffix).exists() or not needs_model:
            surplus.append(suffix)
    for suffix in surplus:
        shutil.rmtree(workspace.path(suffix), ignore_errors=True)
