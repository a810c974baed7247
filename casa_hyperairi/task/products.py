"""The images of a run. Every rank restores its own planes, and rank 0 writes them."""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask
from casa_hyperairi.casa.coordinates import band_coordinates
from casa_hyperairi.casa.images import Header, ImageWriter, common_beam, open_image
from casa_hyperairi.engine.measurement.beam import Beam
from casa_hyperairi.engine.measurement.restoration import encloses, restore
from casa_hyperairi.parallel.funnel import funnel
from casa_hyperairi.task.job import Job
from casa_hyperairi.task.result import ChannelResult, Result
from casa_hyperairi.task.summary import fitted_beams
from casa_hyperairi.task.workspace import FORMAT_KEY, FORMAT_VERSION, IMAGES, REPORT, is_ours

log = logging.getLogger(__name__)

_BYTES_PER_PIXEL = 4.6
"""Single precision, a bit of mask, and tiles that overhang the edges."""
_HEADER_BYTES = 200_000
_UNITS = {"model": "Jy/pixel", "image": "Jy/beam"}
_FROM_THE_MODEL: tuple[str, ...] = ("model", "model.error", "model.tt0", "image.tt0", "mask")
_FROM_THE_MODEL += ("alpha", "alpha.error", "beta", "alpha.pbcor", "image.tt0.pbcor")


def disk_needed(job: Job) -> list[int]:
    """Return a generous guess of the bytes of each product."""
    nx, ny, channels = job.cube_shape
    output = job.settings.output
    cubes = 5 + output.restoration + output.pbcor + bool(output.nrealizations)
    maps = 5 * job.settings.iterates + 2 * output.pbcor
    planes = [channels] * cubes + [1] * maps + [0]
    return [int(_BYTES_PER_PIXEL * nx * ny * count) + _HEADER_BYTES for count in planes]


class Products:
    """Writes one run's images into its workspace."""

    def __init__(self, job: Job, result: Result, summary: dict[str, Any]) -> None:
        self._job, self._result, self._summary = job, result, summary
        self._output = job.settings.output
        self._fitted = _fill_gaps(fitted_beams(summary))
        self._restoring = self._restoring_beams()
        self._corrects = self._output.pbcor and job.primary_beam.known
        if self._output.pbcor and not self._corrects:
            log.warning("pbcor=True, but CASA knows no primary beam here: nothing is corrected.")
        if job.primary_beam.at(job.layout.axis.frequencies.min()).max() <= self._output.pblimit:
            log.warning(
                "The whole image lies where the primary beam is below pblimit, so .image and "
                ".residual are masked. Check phasecenter, or make pblimit negative."
            )
        self.kept = self._still_true()

    def write(self) -> None:
        """Collective."""
        self._write_cubes()
        if self._job.comm.rank == 0:
            self._write_maps()
            if self._corrects:
                self._write_corrected_maps()

    def _still_true(self) -> tuple[str, ...]:
        """Return the earlier products that this run leaves in place unless it writes them."""
        if not (self._result.model_is_stored and is_ours(self._job.product("model"))):
            return ()
        return _FROM_THE_MODEL if self._output.calcres else (*IMAGES, REPORT)

    def _restoring_beams(self) -> list[Beam]:
        asked = self._output.restoringbeam
        if asked is None or not self._fitted:
            return self._fitted
        beam = common_beam(self._fitted) if asked == "common" else asked
        if not all(encloses(beam, fitted) for fitted in self._fitted):
            log.warning(
                "restoringbeam is narrower than the fitted beam, so the residual is added to "
                ".image as it is, in Jy per fitted beam."
            )
        return [beam] * len(self._fitted)

    def _write_cubes(self) -> None:
        job, channels = self._job, self._result.channels
        names = job.comm.gather(list(self._planes(channels[0])) if job.comm.rank == 0 else [])[0]
        sent = [*names, "image"] if self._restores(names) else names
        extra = ["pb", *["sumwt"] * ("psf" in sent), *["image.pbcor"] * self._corrected(sent)]
        with ExitStack() as stack:
            suffixes = [*sent, *extra] if job.comm.rank == 0 else []
            writers = {s: stack.enter_context(self._writer(s, self._header(s))) for s in suffixes}
            funnel(
                job.comm,
                job.channels,
                lambda position: self._stack(channels[position], sent),
                lambda index, cube: self._put(writers, index, dict(zip(sent, cube, strict=True))),
            )

    def _restores(self, names: list[str]) -> bool:
        return self._output.restoration and "residual" in names and bool(self._fitted)

    def _corrected(self, names: list[str]) -> bool:
        return self._corrects and "image" in names

    def _planes(self, channel: ChannelResult) -> dict[str, Any]:
        planes = {
            "model": None if "model" in self.kept else channel.model,
            "residual": channel.residual,
            "psf": channel.psf,
            "mask": channel.mask,
            "model.error": channel.model_error,
        }
        return {suffix: plane for suffix, plane in planes.items() if plane is not None}

    def _stack(self, channel: ChannelResult, suffixes: list[str]) -> Cube:
        planes = self._planes(channel)
        if "image" in suffixes:
            beams = self._fitted[channel.index], self._restoring[channel.index]
            cell = self._job.layout.grid.cell
            planes["image"] = restore(channel.model, planes["residual"], *beams, cell)
        return np.array([planes[suffix] for suffix in suffixes], np.float32)

    def _put(self, writers: dict[str, ImageWriter], index: int, planes: dict[str, Image]) -> None:
        sumwt = self._summary["sumwt"][index]
        gain = self._job.primary_beam.at(self._job.layout.axis.frequencies[index])
        has_data = np.full(gain.shape, sumwt != 0)
        within = has_data & (gain > abs(self._output.pblimit))
        shown = within if self._output.pblimit > 0 else has_data
        for suffix, plane in planes.items():
            valid = {"image": shown, "residual": shown, "mask": None}.get(suffix, has_data)
            writers[suffix].put(index, plane if sumwt else np.zeros_like(plane), valid)
        writers["pb"].put(index, gain * within, within)
        if "sumwt" in writers:
            writers["sumwt"].put(index, np.full((1, 1), sumwt, np.float32))
        if "image.pbcor" in writers:
            writers["image.pbcor"].put(index, _divide(planes["image"], gain, within), within)

    def _write_maps(self) -> None:
        maps, residual = self._result.maps, self._result.band_residual
        if maps is None or residual is None:
            return
        spectral = {"alpha": maps.alpha, "alpha.error": maps.alpha_error, "beta": maps.beta}
        for suffix, pixels in spectral.items():
            self._write_map(suffix, pixels, maps.valid & np.isfinite(pixels))
        self._write_map("model.tt0", maps.intensity)
        if self._output.restoration:
            nearest, cell = self._reference_channel(), self._job.layout.grid.cell
            beams = self._fitted[nearest], self._restoring[nearest]
            gain = self._job.primary_beam.at(self._job.layout.axis.reffreq)
            image = restore(maps.intensity, residual, *beams, cell)
            self._write_map("image.tt0", image, gain > self._output.pblimit, beams[1])

    def _write_corrected_maps(self) -> None:
        """Take the primary beam out of the maps, be they this run's or the earlier one's."""
        beam, limit = self._job.primary_beam, abs(self._output.pblimit)
        axis = self._job.layout.axis
        if found := self._read_map("image.tt0"):
            (pixels, valid, restoring), gain = found, beam.at(axis.reffreq)
            valid &= gain > limit
            self._write_map("image.tt0.pbcor", _divide(pixels, gain, valid), valid, restoring)
        if found := self._read_map("alpha"):
            frequencies = axis.frequencies[np.array(self._summary["sumwt"]) != 0]
            slope, weakest = beam.spectral_index(frequencies, axis.reffreq)
            self._write_map("alpha.pbcor", found[0] - slope, found[1] & (weakest > limit))

    def _read_map(self, suffix: str) -> tuple[Image, Mask, Beam | None] | None:
        path = (
            self._job.product(suffix) if suffix in self.kept else self._job.workspace.path(suffix)
        )
        if not path.exists():
            return None
        with open_image(path, "pbcor") as image:
            return (*image.plane(), image.beam())

    def _write_map(
        self, suffix: str, pixels: Image, valid: Mask | None = None, beam: Beam | None = None
    ) -> None:
        header = replace(
            self._header(suffix),
            shape=(*self._job.layout.grid.shape, 1),
            coordinates=band_coordinates(self._job.layout),
            beams=[beam] if beam else [],
        )
        with self._writer(suffix, header) as writer:
            writer.put(0, np.nan_to_num(pixels, posinf=0, neginf=0), valid)

    def _reference_channel(self) -> int:
        axis, blank = self._job.layout.axis, np.array(self._summary["sumwt"]) == 0
        return int(np.where(blank, math.inf, np.abs(axis.frequencies - axis.reffreq)).argmin())

    def _header(self, suffix: str) -> Header:
        job, kind = self._job, suffix.partition(".")[0]
        restoring = self._restoring[:1] if self._output.restoringbeam else self._restoring
        miscinfo = {FORMAT_KEY: FORMAT_VERSION, "INSTRUME": job.layout.observation.telescope}
        parameters = self._summary["parameters"]
        return Header(
            shape=(1, 1, job.cube_shape[2]) if kind == "sumwt" else job.cube_shape,
            coordinates=job.coordinates,
            unit=_UNITS.get(kind, ""),
            beams={"image": restoring, "psf": self._fitted}.get(kind, ()),
            source=job.layout.observation.object,
            miscinfo=miscinfo,
            summary=json.dumps(self._summary) if suffix == "model" else "",
            history=[
                "taskname=thyperairi",
                f"version: casa-hyperairi {self._summary['version']}",
                *(f"{name:<11} = {value!a}" for name, value in parameters.items()),
            ],
        )

    @contextmanager
    def _writer(self, suffix: str, header: Header) -> Iterator[ImageWriter]:
        with closing(ImageWriter(self._job.workspace.path(suffix), header)) as writer:
            yield writer
            writer.finish()


def _fill_gaps(beams: list[Beam | None]) -> list[Beam]:
    """Give flagged channels the beam of median area, since CASA wants one on every plane."""
    known = sorted(filter(None, beams), key=lambda beam: beam.major * beam.minor)
    return [beam or known[len(known) // 2] for beam in beams] if known else []


def _divide(pixels: Image, gain: Image, where: Mask) -> Image:
    quotient: Image = np.divide(pixels, gain, out=np.zeros_like(pixels), where=where)
    return quotient
