"""Whether a job fits in memory and scratch space, decided before any visibility is read."""

import bisect
import logging
import math
import resource
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import psutil

from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.ms.planes import memory_needed
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.revisers.convex_start import MOST_PIXELS
from casa_hyperairi.errors import DataError, HyperAiriError
from casa_hyperairi.parallel.layout import CGROUP, node_total
from casa_hyperairi.task.call.settings import Settings
from casa_hyperairi.task.products.workspace import lack_of_space

log = logging.getLogger(__name__)

_LIBRARIES = 400e6
"""Bytes that Python, CASA and the networks take."""
_IMAGES_PER_PLANE = {"dirty": 2, "hyperairi": 8, "airi": 8, "hyperusara": 20, "usara": 29}
"""Single-precision images of the solver and prior, besides those that reading the data keeps."""
_DRAWING_IMAGES = 6
"""The run's result, and a draw's sky and data, while that is imaged."""
_DISH_IMAGES = 3
"""The primary beam, its inverse, and the joint dirty image."""
_POLARISED_IMAGES = 4
"""What the prior of Q, U and V adds to them."""
_FINISHED_IMAGES = 4
"""What is kept of a Stokes parameter while the others are made."""
_SIGNED_IMAGES = 1
"""Under signed='auto': the mask of what may be negative, and its copies while it grows."""
_WORKING_IMAGES = 8
"""Whatever the number of planes. The fit and the writer also reuse the gridder's room."""
_SHARE_FOR_VISIBILITIES = 0.5
"""Of the memory that the images leave. The rest is a margin for errors of the estimate."""
_HELD = 300_000_000
"""Bytes of visibilities, unless `memory` is given or the disk is full. A scratch file is nearly as
quick while the system can cache it, and others can have that memory when they need it."""
_LEAST_AVERAGED = 0.02
"""Of their size. How far averaging goes is not known until the data are read."""
_SPLIT_BYTES = 8
"""Self-calibration also keeps the difference of the hands."""
_STORED_BYTES_PER_VISIBILITY, _STORED_BYTES_PER_ROW = 16, 40
"""A value with its two weights, and a row's uvw."""
_SMALLEST_SIDE = 32
"""Pixels. A smaller image is of no use, and so no remedy."""


def visibility_allowance(
    settings: Settings, layout: Layout, channels: list[int], nthreads: int, comm: Communicator
) -> int:
    """Return the bytes that this rank's visibilities may take, or refuse the job. Collective."""
    mine, budget = estimate(settings, layout, channels, nthreads), settings.memory or math.inf
    capped = min(_address_space_left(), budget)
    needed, available = node_total(comm, mine), available_memory()
    spare = min((available - needed) / node_total(comm, 1), capped - mine)
    source = "is available"
    if capped / mine < available / needed:
        limit = (
            "allowed by the parameter memory"
            if capped == budget
            else "left under the limit of `ulimit -v`"
        )
        needed, available, source = mine, capped, f"is {limit}"
    figures = f"{needed / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB {source}"
    (nx, ny), planes = layout.grid.shape, len(layout.axis.frequencies)
    if needed > available:

        def fits(smaller: Layout, count: int) -> bool:
            cost = estimate(settings, smaller, channels[:count], nthreads)
            return cost / mine <= available / needed

        raise HyperAiriError(
            f"{nx} x {ny} pixels in {planes} plane(s) need about {figures}. "
            f"To fit, {', or '.join(_remedies(settings, layout, fits))}."
        )
    log.info("The job needs about %s.", figures)
    allowance = int(_SHARE_FOR_VISIBILITIES * spare)
    if not settings.grids:
        return allowance
    modest, folder = min(allowance, _HELD), settings.output.imagename.parent
    for held in [allowance] if settings.memory else [modest, allowance]:
        spilled = comm.gather(_scratch_bytes(settings, layout, channels, held))
        lack = any(spilled) and comm.gather(comm.rank == 0 and lack_of_space(folder, spilled))[0]
        if not lack:
            return held
    raise DataError(
        "The visibilities do not all fit in memory, and the rest need "
        f"{sum(spilled) / 1e6:,.1f} MB of scratch space in {folder}: {lack}. Make room, put "
        "imagename on another disk, or select or average the data."
    )


def estimate(settings: Settings, layout: Layout, channels: list[int], nthreads: int) -> float:
    """Return the bytes that one rank needs, even with its visibilities streamed from disk."""
    per_plane = _IMAGES_PER_PLANE[settings.prior.deconvolver if settings.iterates else "dirty"]
    draws = settings.output.nrealizations * settings.iterates
    per_plane += draws + _DRAWING_IMAGES * bool(draws) + bool(settings.guidance.startmodel)
    per_plane += _DISH_IMAGES * bool(settings.dish)
    if settings.iterates:
        per_plane += _SIGNED_IMAGES * (settings.solver.signed == "auto")
        per_plane += _convex_start_images(settings, layout)
    stokes, together = set(layout.stokes_axis), _read_together(settings, layout)
    if settings.iterates and stokes & set(POLARISED):
        per_plane += _POLARISED_IMAGES
    per_plane = together * per_plane + (_FINISHED_IMAGES + draws) * (len(stokes) - together)
    images = per_plane * len(channels) + _WORKING_IMAGES
    reading = together * memory_needed(layout, channels, nthreads)
    pixels = math.prod(layout.grid.shape)
    return float(_LIBRARIES + 4 * images * pixels + reading + _density_bytes(layout))


def _density_bytes(layout: Layout) -> int:
    """Return the size of the band's weight density, where npixels is its side, and two copies."""
    scheme = layout.scheme
    sized = scheme.needs_density and not scheme.per_plane and scheme.kind != "superuniform"
    return 3 * 8 * scheme.npixels**2 if sized else 0


def _read_together(settings: Settings, layout: Layout) -> int:
    """Return how many Stokes parameters are held at once. Q and U are solved as a pair."""
    return 2 if settings.iterates and {"Q", "U"} <= set(layout.stokes_axis) else 1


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


def _remedies(settings: Settings, layout: Layout, fits: Callable[[Layout, int], bool]) -> list[str]:
    """Say what would help. `fits` judges another layout, with some number of this rank's planes."""
    planes, smallest = len(layout.axis.frequencies), _resized(layout, _SMALLEST_SIDE)
    fewer_planes = ["lower nchan", "spread the planes over more hosts with parallel=True"]
    if not fits(smallest, planes):
        if fits(replace(smallest, scheme=replace(layout.scheme, npixels=0)), planes):
            return ["lower npixels"]
        if fits(smallest, 1):
            return fewer_planes
        rows = sum(len(route.part.rows) for route in layout.routes)
        few = tuple(replace(r, part=replace(r.part, rows=r.part.rows[:1])) for r in layout.routes)
        if not fits(replace(smallest, routes=few), 1):
            return ["free some memory or raise the limit, since no image is small enough"]
        return [
            f"select fewer than the {rows:,} rows",
            "average them in time, since a smaller imsize would not be enough",
        ]
    sides = range(_SMALLEST_SIDE, math.isqrt(math.prod(layout.grid.shape)) + 1)
    fitting = bisect.bisect(sides, False, key=lambda n: not fits(_resized(layout, n), planes))
    remedies = [f"lower imsize to about {_SMALLEST_SIDE + max(0, fitting - 1)}"]
    if planes > 1:
        remedies += fewer_planes
    if len(layout.stokes_axis) > 1:
        remedies.append("image fewer Stokes parameters")
    if settings.iterates and "sara" in settings.prior.deconvolver:
        remedies.append("use deconvolver='hyperairi', which needs less")
    return remedies


def _resized(layout: Layout, side: int) -> Layout:
    return replace(layout, grid=replace(layout.grid, shape=(side, side)))


def _scratch_bytes(settings: Settings, layout: Layout, channels: list[int], allowance: int) -> int:
    """Return the size of a rank's scratch file, or 0 if its visibilities all fit in memory."""
    rows = sum(len(r.part.rows) for r in layout.routes if not r.taps.keys().isdisjoint(channels))
    counts = layout.visibilities.astype(float)
    counts[layout.averaged] *= _LEAST_AVERAGED
    visibilities = int(counts[channels].sum())
    each = _STORED_BYTES_PER_VISIBILITY * visibilities + _STORED_BYTES_PER_ROW * rows
    each += _SPLIT_BYTES * visibilities * settings.calibrates
    together = _read_together(settings, layout)
    psfs = 4 * math.prod(layout.grid.shape) * len(channels)  # Those of large images wait there too.
    return together * (each + psfs) - allowance if together * each > allowance else 0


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
