"""The products of a run before they are published, and their headers."""

import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Image, Mask
from casa_hyperairi.casa.images.coordinates import band_coordinates
from casa_hyperairi.casa.images.files import Header, ImageWriter, image_keyword, open_image
from casa_hyperairi.casa.models.carried_components import carry
from casa_hyperairi.casa.models.component_list import Entry, write_component_list
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.task.products.overlap import Overlap
from casa_hyperairi.task.products.workspace import COMPONENT_LIST, FORMAT_KEY, FORMAT_VERSION
from casa_hyperairi.task.run.job import Job

POWER_LAW = ("alpha", "alpha.error", "alpha.pbcor", "beta")
"""Q, U and V follow none, so these are masked there."""
_UNITS = {"model": "Jy/pixel", "image": "Jy/beam", "sharp": "Jy/beam"}
_UNITS |= {"poli": "Jy/beam", "pola": "deg", "rm": "rad/m2"}
_SPECTRA_KEY, _SKY = "spectra", "sky"
_USES_WEIGHT_KEY = "useweightimage"
"""By this entry of .sumwt tclean knows that the images are a mosaic's, scaled by .weight."""


@dataclass(frozen=True)
class Map:
    """An image of the whole band, as it is stored."""

    pixels: Image
    valid: Mask
    beam: Beam | None
    of_sky: bool
    """It is free of the primary beam's spectrum."""


def has_sky_spectra(path: Path) -> bool:
    """Tell whether a map says that it is free of the primary beam's spectrum."""
    return (image_keyword(path, "miscinfo") or {}).get(_SPECTRA_KEY) == _SKY


@dataclass(frozen=True)
class ProductStore:
    """All reading and writing of products goes through this, on rank 0."""

    job: Job
    summary: dict[str, Any]
    kept: Collection[str]
    """The earlier products that stay in place unless they are written again."""
    written: set[str] = field(default_factory=set)
    """The products in which the job's Stokes parameter has been filled."""

    @property
    def corrects(self) -> bool:
        """Whether products are to be corrected for the primary beam."""
        return self.job.settings.output.pbcor and self.job.primary_beam.known

    @cached_property
    def overlap(self) -> Overlap:
        return Overlap(self.job, self.summary["sumwt"])

    def find(self, suffix: str) -> Path | None:
        """Return where a product is that this run has written or keeps."""
        paths = [
            *[self.job.workspace.path(suffix)] * (suffix in self.written),
            *[self.job.product(suffix)] * (suffix in self.kept),
        ]
        return next((path for path in paths if path.exists()), None)

    def read_map(self, suffix: str) -> Map | None:
        if (path := self.find(suffix)) is None:
            return None
        of_sky = has_sky_spectra(path)
        with open_image(path, "imagename", self.job.layout.stokes) as image:
            return Map(*image.plane(), image.beam(), of_sky)

    def write_map(
        self, suffix: str, pixels: Image, valid: Mask | None = None, beam: Beam | None = None
    ) -> None:
        """Write an image of the whole band."""
        if suffix in POWER_LAW and self.job.layout.stokes in POLARISED:
            pixels, valid = np.zeros_like(pixels), np.zeros(pixels.shape, bool)
        header = self._header(suffix, [beam] if beam else [])
        mark = {_SPECTRA_KEY: _SKY} if self.job.settings.convention.sky_spectra else {}
        header = replace(
            header,
            shape=(*header.shape[:2], 1),
            coordinates=band_coordinates(self.job.layout),
            miscinfo={**(header.miscinfo or {}), **mark},
        )
        with self._writer(suffix, header) as writer:
            writer.put(0, np.nan_to_num(pixels, posinf=0, neginf=0), valid)

    def write_model_map(self, suffix: str, sky: Sky) -> None:
        """Write a model of the whole band, which carries its components."""
        self.write_map(suffix, sky.whole())
        if len(points := sky.points):
            components = Components(points.positions, points.flux[None], sky.signed)
            carry(self.job.workspace.path(suffix), self.job.layout.stokes, components)

    def write_list(self, entries: Sequence[Entry]) -> None:
        """Write the component list."""
        layout, header = self.job.layout, self._header(COMPONENT_LIST, ())
        write_component_list(self.job.workspace.path(COMPONENT_LIST), entries, layout, header)

    @contextmanager
    def cube(self, suffix: str, beams: Sequence[Beam] = ()) -> Iterator[ImageWriter]:
        """Yield a new cube, to be filled plane by plane."""
        with self._writer(suffix, self._header(suffix, beams)) as writer:
            yield writer

    def _header(self, suffix: str, beams: Sequence[Beam]) -> Header:
        job, kind = self.job, suffix.partition(".")[0]
        convention = job.settings.convention
        parameters = convention.named if convention.dropin else self.summary["parameters"]
        miscinfo = {FORMAT_KEY: FORMAT_VERSION, "INSTRUME": job.layout.observation.telescope}
        if kind == "sumwt":
            miscinfo[_USES_WEIGHT_KEY] = job.layout.mosaic is not None
        return Header(
            shape=(1, 1, job.layout.cube_shape[2]) if kind == "sumwt" else job.layout.cube_shape,
            coordinates=job.coordinates,
            unit=_UNITS.get(kind, ""),
            beams=beams,
            source=job.layout.observation.object,
            miscinfo=miscinfo,
            summary=json.dumps(self.summary)
            if suffix == "model" and not job.layout.stokes_index
            else "",
            stokes=job.layout.stokes_index,
            history=[
                f"taskname={'tclean' if convention.dropin else 'thyperairi'}",
                f"version: casa-hyperairi {self.summary['version']}",
                *(f"{name:<11} = {value!a}" for name, value in parameters.items()),
            ],
        )

    @contextmanager
    def _writer(self, suffix: str, header: Header) -> Iterator[ImageWriter]:
        with closing(ImageWriter(self.job.workspace.path(suffix), header)) as writer:
            yield writer
            writer.finish()
        self.written.add(suffix)


def divide(pixels: Image, gain: Image, where: Mask) -> Image:
    """Return the quotient `where` it is wanted, and zero elsewhere."""
    quotient: Image = np.divide(pixels, gain, out=np.zeros_like(pixels), where=where)
    return quotient
