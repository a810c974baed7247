"""Whether a job fits in memory, decided before any visibility is read."""

import logging
import math
import resource
from pathlib import Path

import psutil

from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.ms.planes import memory_needed
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.solver.safeguards.convex_start import MOST_PIXELS
from casa_hyperairi.errors import HyperAiriError
from casa_hyperairi.parallel.layout import CGROUP, node_total
from casa_hyperairi.task.call.settings import Settings

log = logging.getLogger(__name__)

_LIBRARIES = 400e6
_IMAGES_PER_PLANE = {"dirty": 2, "hyperairi": 8, "airi": 8, "hyperusara": 20, "usara": 29}
"""Single-precision images of the solver and prior, besides those that reading the data keeps."""
_POLARISED_IMAGES = 4
"""What the prior of Q, U and V adds to them."""
_FINISHED_IMAGES = 4
"""What is kept of a Stokes parameter while the others are made."""
_SIGNED_IMAGES = 1
"""Under signed='auto': the mask of what may be negative, and its copies while it grows."""
_WORKING_IMAGES = 8
"""Whatever the number of planes. The fit and the writer also reuse the gridder's room."""
_SHARE_FOR_VISIBILITIES = 0.5


def visibility_allowance(
    settings: Settings, layout: Layout, channels: list[int], nthreads: int, comm: Communicator
) -> int:
    """Return the bytes that this rank's visibilities may take, or refuse the job. Collective."""
    mine = estimate(settings, layout, channels, nthreads)
    needed, available = node_total(comm, mine), available_memory()
    if mine > (limit := _address_space_left()):
        needed, available = mine, limit
    if needed > available:
        raise HyperAiriError(_refusal(settings, layout, needed, available))
    log.info("Images need about %.2f GB of the %.1f GB available.", needed / 1e9, available / 1e9)
    spare = min((available - needed) / node_total(comm, 1), limit - mine)
    return int(_SHARE_FOR_VISIBILITIES * spare)


def estimate(settings: Settings, layout: Layout, channels: list[int], nthreads: int) -> float:
    """Return the bytes that one rank needs, even with its visibilities streamed from disk."""
    per_plane = _IMAGES_PER_PLANE[settings.prior.deconvolver if settings.iterates else "dirty"]
    per_plane += 4 * bool(settings.output.nrealizations) + bool(settings.guidance.startmodel)
    if settings.iterates:
        per_plane += _SIGNED_IMAGES * (settings.solver.signed == "auto")
        per_plane += _convex_start_images(settings, layout)
    stokes, together = set(layout.stokes_axis), 1
    if settings.iterates and stokes & set(POLARISED):
        together, per_plane = 1 + ({"Q", "U"} <= stokes), per_plane + _POLARISED_IMAGES
    per_plane = together * per_plane + _FINISHED_IMAGES * (len(stokes) - together)
    images = per_plane * len(channels) + _WORKING_IMAGES
    reading = together * memory_needed(layout, channels, nthreads)
    return float(_LIBRARIES + 4 * images * math.prod(layout.grid.shape) + reading)


def _convex_start_images(settings: Settings, layout: Layout) -> int:
    """Return the images of a plane that SARA adds, if a network must start from its model."""
    prior, pixels = settings.prior, len(layout.axis.frequencies) * math.prod(layout.grid.shape)
    built_in = "sara" not in prior.deconvolver and prior.shelf is None
    if not (built_in and settings.solver.accelerate) or pixels > MOST_PIXELS:
        return 0
    joint = prior.deconvolver == "hyperairi" and prior.continuum
    return _IMAGES_PER_PLANE["hyperusara" if joint else "usara"]


def available_memory() -> float:
    """Return the bytes that this host, or the container or batch job on it, can still give."""
    return min([float(psutil.virtual_memory().available), *_cgroup_headroom()])


def _refusal(settings: Settings, layout: Layout, needed: float, available: float) -> str:
    (nx, ny), planes = layout.grid.shape, len(layout.axis.frequencies)
    scale = max(0.0, available - _LIBRARIES) / max(1.0, needed - _LIBRARIES)
    remedies = [f"lower imsize to about {int(math.sqrt(nx * ny * scale) * 0.95)}"]
    if planes > 1:
        remedies += ["lower nchan", "spread the planes over more hosts with parallel=True"]
    if len(layout.stokes_axis) > 1:
        remedies.append("image fewer Stokes parameters")
    if settings.iterates and "sara" in settings.prior.deconvolver:
        remedies.append("use deconvolver='hyperairi', which needs less")
    return (
        f"{nx} x {ny} pixels in {planes} plane(s) need about {needed / 1e9:,.1f} GB of memory, "
        f"and {available / 1e9:,.1f} GB is available. To fit, {', or '.join(remedies)}."
    )


def _address_space_left() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return float(max(0, limit - psutil.Process().memory_info().vms))


def _cgroup_headroom() -> list[float]:
    """Return what is left under each limit on this process's control group and those above it."""
    try:
        memberships = [line.split(":", 2) for line in _lines(Path("/proc/self/cgroup"))]
    except OSError:
        return []
    headroom = []
    for _, controllers, group in memberships:
        if controllers not in ("", "memory"):
            continue
        limit, used = ("limit_in_bytes", "total_rss") if controllers else ("max", "anon")
        relative = Path(group.lstrip("/"))
        for folder in (CGROUP / controllers / part for part in (relative, *relative.parents)):
            try:
                usage = dict(line.split() for line in _lines(folder / "memory.stat"))
                headroom.append(float(_lines(folder / f"memory.{limit}")[0]) - float(usage[used]))
            except (OSError, ValueError, KeyError):
                continue
    return headroom


def _lines(path: Path) -> list[str]:
    return path.read_text().splitlines()
