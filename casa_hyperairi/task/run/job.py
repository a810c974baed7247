"""One rank's view of a run."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from casa_hyperairi.casa.beams.mosaic_beam import AnyBeam, MosaicBeam
from casa_hyperairi.casa.geometry.footprints import Neighbours
from casa_hyperairi.casa.images.coordinates import Coordinates
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.ms.planes import Reading, read_planes, read_shares
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.data.averaging import reach_for
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.revisers.window import takes_insets
from casa_hyperairi.engine.terms.dish.dish_map import DishMap
from casa_hyperairi.stopwatch import Stopwatch
from casa_hyperairi.task.call.settings import Settings
from casa_hyperairi.task.products.workspace import Workspace, has_images


@dataclass(frozen=True)
class Job:
    """What is to be done, and this rank's part in it."""

    parameters: dict[str, Any]
    settings: Settings
    layout: Layout
    coordinates: Coordinates
    primary_beam: AnyBeam
    comm: Communicator
    channels: list[int]
    """This rank's channels of the cube, in order of rising frequency. There may be none."""
    nthreads: int
    visibility_memory: int
    """Bytes of visibilities to hold. The rest are streamed from disk."""
    workspace: Workspace
    stopwatch: Stopwatch
    neighbours: Neighbours = field(default_factory=Neighbours)
    """The other fields of the call."""
    beside: tuple[Path, ...] = ()
    """The models of those that may overlap this one, once they are known."""
    dish_maps: Mapping[int, DishMap] = field(default_factory=dict)
    """A single dish's, for those of my channels that it covers."""
    teamwork: bool = False
    """Every rank is to hold the run's one plane while it is solved."""

    @property
    def outlier_name(self) -> str:
        """The imagename of an outlier field, and nothing for the main one."""
        return str(self.workspace.imagename) if self.neighbours.before else ""

    def by_stokes(self) -> list["Job"]:
        """Return a job for each plane of the Stokes axis."""
        jobs = [replace(self, layout=self.layout.for_stokes(s)) for s in self.layout.stokes_axis]
        if isinstance(beam := self.primary_beam, MosaicBeam):
            return [replace(job, primary_beam=beam.for_stokes(job.layout.stokes)) for job in jobs]
        return jobs

    def product(self, suffix: str) -> Path:
        """Return where a product is once it has been published."""
        return self.workspace.product(suffix)

    def reaching(self, reach: float) -> "Job":
        """Return the job whose averaging keeps at least so many widths of the image whole."""
        return replace(self, layout=replace(self.layout, reach=max(reach, self.layout.reach)))

    def reaching_all(self, skies: Iterable[Sky]) -> "Job":
        """Return the same for the points of any rank's skies. Collective."""
        reaches = (reach_for(sky.points.positions, self.layout.grid.shape) for sky in skies)
        return self.reaching(max(self.comm.gather(max(reaches, default=1.0))))

    def read(self) -> Reading:
        """Read and grid this rank's channels. Collective."""
        reading = read_planes(
            replace(self.layout, for_selfcal=self.settings.calibrates),
            self.channels,
            self.comm,
            psfcutoff=self.settings.output.psfcutoff,
            solve=self.settings.iterates,
            insets=takes_insets(self.settings.prior, self.settings.solver)
            and not (self.settings.output.nrealizations or self.settings.dish),
            nthreads=self.nthreads,
            memory=self.visibility_memory,
            scratch=self.workspace.scratch,
            stopwatch=self.stopwatch,
        )
        if isinstance(self.primary_beam, MosaicBeam):
            self.primary_beam.learn(reading.shares, self.comm)
        return reading

    def foresee_beam(self) -> None:
        """Find a mosaic's response now, if masks or models need it before imaging. Collective."""
        guidance, output = self.settings.guidance, self.settings.output
        needed = guidance.pbmask or guidance.startmodel or guidance.alpha_image
        reads = self.settings.iterates or output.calcres or output.calcpsf
        if not (isinstance(self.primary_beam, MosaicBeam) and reads):
            return
        if needed or self.comm.gather(has_images(self.workspace.imagename))[0]:
            room = (self.visibility_memory, self.workspace.scratch)
            with self.stopwatch("reading"):
                shares = read_shares(self.layout, self.channels, self.comm, *room)
            self.primary_beam.learn(shares, self.comm)
