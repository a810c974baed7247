"""The products that have a plane for each channel."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask
from casa_hyperairi.casa.beams.mosaic_beam import MosaicBeam
from casa_hyperairi.casa.images.files import ImageWriter
from casa_hyperairi.casa.models.stored_draws import StoredDraws
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.restoration import restore_sky
from casa_hyperairi.engine.uncertainty.draws import scatter
from casa_hyperairi.engine.uncertainty.sharp import rms_error, smoothed, with_floor
from casa_hyperairi.parallel.funnel import funnel
from casa_hyperairi.task.earlier.normtype import held_gain
from casa_hyperairi.task.products.beams import PlaneBeams
from casa_hyperairi.task.products.store import ProductStore, divide
from casa_hyperairi.task.products.workspace import DRAWS
from casa_hyperairi.task.results.result import ChannelResult

_WITHIN_PBLIMIT = ("image", "residual", "sharp", "sharp.error")


def write_cubes(store: ProductStore, channels: list[ChannelResult], beams: PlaneBeams) -> None:
    """Write what the channels hold, and what follows from it. Collective."""
    job, leads = store.job, store.job.comm.rank == 0
    sent = job.comm.gather(list(_planes(store, channels[0])) if leads else [])[0]
    if job.settings.output.restoration and "residual" in sent and beams.fitted:
        sent = [*sent, "image"]
    if "model.error" in sent:
        sent = [*sent, "sharp", "sharp.error"]
    corrected = store.corrects and "image" in sent
    suffixes = [*sent, "pb", *["sumwt"] * ("psf" in sent), *["image.pbcor"] * corrected]
    suffixes += ["weight"] if job.layout.mosaic else []
    with ExitStack() as stack:
        writers = {
            suffix: stack.enter_context(store.cube(suffix, _header_beams(store, beams, suffix)))
            for suffix in (suffixes if leads else [])
        }
        funnel(
            job.comm,
            job.channels,
            lambda position: _stack(store, channels[position], beams, sent),
            lambda index, cube: _put(store, writers, index, dict(zip(sent, cube, strict=True))),
        )


def write_draws(store: ProductStore, channels: list[ChannelResult]) -> None:
    """Keep the errors of any draws, for `measure`. Collective."""
    job = store.job
    if store.summary["sharpness"] is not None:
        put = partial(StoredDraws(job.workspace.path(DRAWS)).put, job.layout.stokes)
        funnel(job.comm, job.channels, lambda k: np.ascontiguousarray(channels[k].errors), put)


def _planes(store: ProductStore, channel: ChannelResult) -> dict[str, Image | Mask]:
    planes = {
        "model": None if "model" in store.kept else channel.model,
        "residual": channel.residual,
        "psf": channel.psf,
        "mask": channel.mask,
        "model.error": None if channel.errors is None else scatter(channel.errors),
    }
    return {suffix: plane for suffix, plane in planes.items() if plane is not None}


def _header_beams(store: ProductStore, beams: PlaneBeams, suffix: str) -> Sequence[Beam]:
    shared = store.job.settings.output.restoringbeam is not None
    restoring = beams.restoring[:1] if shared else beams.restoring
    sharp = beams.sharp[:1] if store.job.settings.output.restoringbeam == "common" else beams.sharp
    return {"image": restoring, "psf": beams.fitted, "sharp": sharp}.get(suffix.split(".")[0], ())


def _stack(
    store: ProductStore, channel: ChannelResult, beams: PlaneBeams, suffixes: list[str]
) -> Cube:
    planes = _planes(store, channel)
    if "image" in suffixes and channel.residual is not None:
        pair = beams.fitted[channel.index], beams.restoring[channel.index]
        layout = store.job.layout
        sky = store.overlap.at(layout.axis.frequencies[channel.index], channel.sky)
        planes["image"] = restore_sky(sky, channel.residual, *pair, layout.grid.cell)
    if channel.errors is not None:
        beam, cell = beams.sharp[channel.index], store.job.layout.grid.cell
        planes["sharp"] = sharp = smoothed(channel.sky, beam, cell)
        floor = channel.rms * store.summary["sharpness"] ** 2
        planes["sharp.error"] = with_floor(rms_error(channel.errors, beam, cell), sharp, floor)
    return np.array([planes[suffix] for suffix in suffixes], np.float32)


def _put(
    store: ProductStore, writers: dict[str, ImageWriter], index: int, planes: dict[str, Image]
) -> None:
    job, sumwt = store.job, store.summary["sumwt"][index]
    pblimit = job.settings.output.pblimit
    gain = job.primary_beam.at(job.layout.axis.frequencies[index])
    has_data = np.full(gain.shape, sumwt != 0)
    within = has_data & (gain > abs(pblimit))
    shown = within if pblimit > 0 else has_data
    for suffix, plane in planes.items():
        valid = shown if suffix in _WITHIN_PBLIMIT else None if suffix == "mask" else has_data
        writers[suffix].put(index, plane if sumwt else np.zeros_like(plane), valid)
    writers["pb"].put(index, gain * within, within)
    if "sumwt" in writers:
        writers["sumwt"].put(index, np.full((1, 1), sumwt, np.float32))
    if "image.pbcor" in writers:
        corrected = divide(planes["image"], held_gain(job.layout, gain), within)
        writers["image.pbcor"].put(index, corrected, within)
    if isinstance(job.primary_beam, MosaicBeam):
        weight = job.primary_beam.weight(job.layout.axis.frequencies[index])
        writers["weight"].put(index, weight * has_data)
