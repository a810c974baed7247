"""One rank's view of a run."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from casa_hyperairi.casa.coordinates import Coordinates
from casa_hyperairi.casa.layout import Layout
from casa_hyperairi.casa.planes import Reading, read_planes
from casa_hyperairi.casa.primary_beam import PrimaryBeam
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.stopwatch import Stopwatch
from casa_hyperairi.task.settings import Settings
from casa_hyperairi.task.workspace import Workspace, product_path


@dataclass(frozen=True)
class Job:
    """What is to be done, and this rank's part in it."""

    parameters: dict[str, Any]
    settings: Settings
    layout: Layout
    coordinates: Coordinates
    primary_beam: PrimaryBeam
    comm: Communicator
    channels: list[int]
    """This rank's channels of the cube, in order of rising frequency. There may be none."""
    nthreads: int
    visibility_memory: int
    """Bytes of visibilities to hold. The rest are streamed from disk."""
    workspace: Workspace
    stopwatch: Stopwatch

    @property
    def cube_shape(self) -> tuple[int, int, int]:
        return (*self.layout.grid.shape, len(self.layout.axis.frequencies))

    @property
    def stokes_index(self) -> int:
        """Where the Stokes parameter that the layout reads lies on the products' axis."""
        return self.layout.stokes_axis.index(self.layout.stokes)

    def by_stokes(self) -> list["Job"]:
        """Return a job for each plane of the Stokes axis."""
        names = self.layout.stokes_axis
        return [replace(self, layout=self.layout.for_stokes(name)) for name in names]

    def product(self, suffix: str) -> Path:
        """Return where a product is once it has been published."""
        return product_path(self.workspace.imagename, suffix)

    def read(self) -> Reading:
        """Read and grid this rank's channels. Collective."""
        return read_planes(
            self.layout,
            self.channels,
            self.comm,
            psfcutoff=self.settings.output.psfcutoff,
            solve=self.settings.iterates,
            nthreads=self.nthreads,
            memory=self.visibility_memory,
            scratch=self.workspace.scratch,
            stopwatch=self.stopwatch,
        )
