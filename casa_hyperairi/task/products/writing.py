"""The images of a run. Every rank restores its own planes, and rank 0 writes them."""

import logging
from collections.abc import Sequence
from typing import Any

from casa_hyperairi.casa.beams.mosaic_beam import AnyBeam
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.task.call.settings import Output, Settings
from casa_hyperairi.task.earlier.normtype import as_stored
from casa_hyperairi.task.products.beams import PlaneBeams
from casa_hyperairi.task.products.catalogue import write_components
from casa_hyperairi.task.products.cubes import write_cubes, write_draws
from casa_hyperairi.task.products.like_tclean import discard_surplus, write_like_tclean
from casa_hyperairi.task.products.linear import write_linear
from casa_hyperairi.task.products.maps import write_corrected_maps, write_maps
from casa_hyperairi.task.products.store import ProductStore
from casa_hyperairi.task.products.taylor import write_band
from casa_hyperairi.task.products.workspace import DRAWS, IMAGES, REPORT, Workspace, is_ours
from casa_hyperairi.task.results.components import components_of, every_channel
from casa_hyperairi.task.results.result import Result
from casa_hyperairi.task.results.summary import for_stokes
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)

_BYTES_PER_PIXEL = 4.6
"""Single precision, a bit of mask, and tiles that overhang the edges."""
_HEADER_BYTES = 200_000
"""What a CASA image takes besides its pixels."""
_OF_A_MODEL = ("model", "image.tt", "alpha", "beta", "mask", "cl", "sharp")
_FROM_THE_MODEL = (DRAWS, *(suffix for suffix in IMAGES if suffix.startswith(_OF_A_MODEL)))


def disk_needed(layout: Layout, settings: Settings) -> list[int]:
    """Return a generous guess of the bytes of each product."""
    nx, ny, channels = layout.cube_shape
    output = settings.output
    cubes = 5 + output.restoration + output.pbcor + 3 * bool(output.nrealizations)
    cubes += output.nrealizations // 2
    cubes += bool(layout.mosaic)
    maps = 5 * settings.iterates + 2 * output.pbcor + 9 * settings.convention.nterms
    stokes = layout.stokes_axis
    planes = [len(stokes) * count for count in [channels] * cubes + [1] * maps + [0]]
    if {"Q", "U"} <= set(stokes):
        planes += [channels] * (2 + output.pbcor) + [1] * 4
    return [int(_BYTES_PER_PIXEL * nx * ny * count) + _HEADER_BYTES for count in planes]


def write_products(
    jobs: Sequence[Job], results: Sequence[Result], summary: dict[str, Any]
) -> tuple[str, ...]:
    """Write every Stokes parameter's images into the workspace. Collective.

    Return the earlier products that the run leaves in place unless it has written them.
    """
    first, kept = jobs[0], _still_true(jobs[0].workspace, jobs[0].settings.output, results)
    _warn_of_the_primary_beam(first.layout, first.primary_beam, first.settings.output)
    if first.settings.convention.dropin:
        for job, result in zip(jobs, results, strict=True):
            write_like_tclean(ProductStore(job, for_stokes(summary, job.layout.stokes), ()), result)
        if first.comm.rank == 0:
            discard_surplus(
                first.layout,
                first.workspace,
                first.settings,
                any(result.stop_reason != "zero mask" for result in results),
            )
        return (*IMAGES, REPORT)
    stores = [ProductStore(job, for_stokes(summary, job.layout.stokes), kept) for job in jobs]
    for store, result in zip(stores, results, strict=True):
        _write(store, as_stored(store.job, result, store.summary["sumwt"]))
    if first.comm.rank == 0:
        write_linear(stores[0])
    return kept


def _write(store: ProductStore, result: Result) -> None:
    job, beams = store.job, PlaneBeams.of(store.job, store.summary)
    write_cubes(store, result.channels, beams)
    write_draws(store, result.channels)
    components = every_channel(job, components_of(job.comm, result.channels))
    if job.comm.rank == 0:
        write_components(store, components)
        write_maps(store, result, beams)
        if result.band is not None:
            write_band(store, result.band)
        if store.corrects:
            write_corrected_maps(store)


def _still_true(workspace: Workspace, output: Output, results: Sequence[Result]) -> tuple[str, ...]:
    if not (
        all(result.model_is_stored for result in results) and is_ours(workspace.product("model"))
    ):
        return ()
    return _FROM_THE_MODEL if output.calcres else (*IMAGES, REPORT, DRAWS)


def _warn_of_the_primary_beam(layout: Layout, primary_beam: AnyBeam, output: Output) -> None:
    strongest = primary_beam.at(layout.axis.frequencies.min()).max()
    if output.pbcor and not primary_beam.known:
        log.warning("pbcor=True, but CASA knows no primary beam here: nothing is corrected.")
    if strongest <= output.pblimit:
        log.warning(
            "The whole image lies where the primary beam is below pblimit, so .image and "
            ".residual are masked. Check phasecenter, or make pblimit negative."
        )
    elif output.pbcor and strongest <= -output.pblimit:
        log.warning(
            "The primary beam is nowhere above the size of pblimit=%g, so, as in tclean, .pb and "
            "the corrected images are wholly masked. pblimit=-0.1 would leave them.",
            output.pblimit,
        )
