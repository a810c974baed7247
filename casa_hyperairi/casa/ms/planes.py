"""From a layout to this rank's planes."""

import logging
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.ms.mosaic_reader import collect_mosaic, mosaic_memory
from casa_hyperairi.casa.ms.reader import MOST_THREADS, Loaded, band_density, collect
from casa_hyperairi.engine.communicator import Communicator, Serial, Team
from casa_hyperairi.engine.data.pieces import batch_size
from casa_hyperairi.engine.data.store import Store
from casa_hyperairi.engine.data.visibilities import Visibilities
from casa_hyperairi.engine.terms.channel import Channel
from casa_hyperairi.engine.terms.interferometer import Imaging, Interferometer
from casa_hyperairi.engine.terms.mosaic.channel import MosaicChannel
from casa_hyperairi.engine.terms.mosaic.subfields import Shares, beam_shares
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.heap import memory_reused, release_freed_memory
from casa_hyperairi.meter import metered
from casa_hyperairi.stopwatch import Stopwatch

log = logging.getLogger(__name__)

_KEPT_BYTES_PER_PIXEL = 16
"""The dirty image, the PSF and the transform of the PSF of twice the field."""
_WORKING_BYTES_PER_PIXEL = 130
_WORKING_BYTES_PER_VISIBILITY = 130
"""Both are what one thread holds while it grids a batch."""
_BYTES_PER_ROW = 8
_CHUNK_BYTES = 80e6
_NOISE_PROBE_BYTES = 0.5e6
"""These three are what reading holds: for each row, each thread's chunk, and each plane."""
_UNEQUAL_NOISE = 3.0
"""The ratio of noise scales from which the wrong weights cost much of the sensitivity."""


@dataclass(frozen=True)
class Reading:
    """This rank's channels. Leaving it as a context frees the scratch file."""

    channels: list[Interferometer]
    store: Store

    @property
    def planes(self) -> list[Plane]:
        return [channel.plane for channel in self.channels if channel.plane is not None]

    @property
    def shares(self) -> dict[int, Shares]:
        """What the response of each channel of a mosaic is made of."""
        return {c.index: c.beam_shares for c in self.channels if isinstance(c, MosaicChannel)}

    def __enter__(self) -> "Reading":
        return self

    def __exit__(self, *error: object) -> None:
        self.store.close()


def read_planes(
    layout: Layout,
    channels: Sequence[int],
    comm: Communicator | None = None,
    *,
    psfcutoff: float = 0.35,
    solve: bool = True,
    insets: bool = False,
    nthreads: int = 1,
    memory: float | None = None,
    scratch: Path | None = None,
    stopwatch: Stopwatch | None = None,
) -> Reading:
    """Read and image some output channels. Collective.

    Visibilities beyond `memory` bytes wait in a file in the folder `scratch`. Unless `solve`,
    no Planes are made. With `insets`, those of a large image are left unprepared.
    """
    if not 0 < psfcutoff < 1:
        raise ParameterError(f"psfcutoff={psfcutoff} must be between 0 and 1.")
    comm, stopwatch = comm or Serial(), stopwatch or Stopwatch()
    store = Store(math.inf if memory is None else memory, scratch)
    team = Team.of(comm) if layout.stokes not in ("Q", "U") else Team()  # Those share threads.
    imaging = Imaging(layout.grid, layout.use_w, psfcutoff, solve, insets, team)
    readers, shared = comm.everyone if isinstance(comm, Team) else comm, _shares_density(layout)
    rows = sum(len(route.part.rows) for route in layout.routes) * (1 + shared)
    with ExitStack() as on_error:
        on_error.callback(store.close)
        with stopwatch("reading"), metered("Reading", rows), memory_reused():
            if layout.mosaic:
                subfields, loaded = collect_mosaic(
                    layout, channels, store, readers, shared, nthreads
                )
            else:
                density = band_density(layout, readers, nthreads) if shared else None
                loaded = collect(layout, channels, store, readers, nthreads)
        _report_reading(layout, loaded, comm)
        release_freed_memory()

        def image(index: int) -> Interferometer:
            threads = max(1, nthreads // len(channels))
            if mosaic := layout.mosaic:
                return MosaicChannel(index, subfields[index], imaging, mosaic.pblimit, threads)
            visibilities = Visibilities(
                loaded.planes[index],
                layout.grid,
                layout.scheme,
                store,
                density=density,
                standard=not layout.use_w,
            )
            return Channel(index, visibilities, imaging, threads)

        with (
            stopwatch("gridding"),
            metered("Gridding", len(channels)),
            ThreadPoolExecutor(nthreads) as pool,
        ):
            reading = Reading(list(pool.map(image, channels)), store)
        release_freed_memory()
        _report_gridding(reading, comm)
        on_error.pop_all()
    return reading


def read_shares(
    layout: Layout, channels: Sequence[int], comm: Communicator, memory: float, scratch: Path
) -> dict[int, Shares]:
    """Weigh a mosaic's data without imaging them, for its response alone. Collective."""
    with closing(Store(memory, scratch)) as store:
        subfields, loaded = collect_mosaic(layout, channels, store, comm, _shares_density(layout))
    shares = {index: beam_shares(subfields[index], layout.grid) for index in channels}
    ranks = comm.gather([any(shares.values()), loaded.invalid])
    if not any(found for found, _ in ranks):
        raise DataError(_nothing_to_image(layout, sum(invalid for _, invalid in ranks)))
    return shares


def memory_needed(layout: Layout, channels: Sequence[int], nthreads: int = 1) -> float:
    """Return the bytes that reading these channels takes, with their visibilities on disk."""
    if not channels:
        return 0.0
    pixels, size = math.prod(layout.grid.shape), batch_size(layout.grid)
    counts = layout.visibilities[list(channels)]
    busy = min(nthreads, int(np.ceil(counts / size).sum()))
    batch = min(int(counts.max()), size)
    gridding = busy * (_WORKING_BYTES_PER_PIXEL * pixels + _WORKING_BYTES_PER_VISIBILITY * batch)
    chunks = min(nthreads, MOST_THREADS, max(len(list(r.part.chunks())) for r in layout.routes))
    reading = _CHUNK_BYTES * chunks + _BYTES_PER_ROW * sum(len(r.part.rows) for r in layout.routes)
    reading += _NOISE_PROBE_BYTES * len(channels)
    tiles = mosaic_memory(layout, channels, nthreads) if layout.mosaic else 0
    return _KEPT_BYTES_PER_PIXEL * pixels * len(channels) + max(gridding, reading) + tiles


def _shares_density(layout: Layout) -> bool:
    """Tell whether the density takes more than what one plane keeps of its own visibilities."""
    whole = layout.axis.lows[0] == 0 and layout.axis.highs[0] == np.inf
    scheme = layout.scheme
    return scheme.needs_density and not scheme.per_plane and (layout.either_hand or not whole)


def _report_reading(layout: Layout, loaded: Loaded, comm: Communicator) -> None:
    count = sum(plane.tally.count for plane in loaded.planes.values())
    held = sum(piece.count for plane in loaded.planes.values() for piece in plane.pieces)
    ranks = comm.gather([count, loaded.invalid, list(loaded.scales.items()), held])
    used, invalid, held = (sum(rank[column] for rank in ranks) for column in (0, 1, 3))
    if not used:
        raise DataError(_nothing_to_image(layout, invalid))
    log.info("Read %s of %s selected visibilities.", f"{used:,}", f"{layout.visibilities.sum():,}")
    if 0 < held < used:
        log.info("Averaging over channels leaves %s, which give the same image.", f"{held:,}")
    if invalid:
        log.warning(
            "Dropped %d unflagged visibilities that are NaN, infinite or exactly zero, or that "
            "have no proper weight or UVW.",
            invalid,
        )
    scales: dict[str, list[float]] = {}
    for (vis, spw, execution), values in sorted(pair for rank in ranks for pair in rank[2]):
        name = f"spw {spw} of {vis}" + (f", execution {execution + 1}" if execution else "")
        scales.setdefault(name, []).extend(values)
    _report_noise({name: math.sqrt(np.median(values)) for name, values in scales.items()})


def _report_noise(ratios: dict[str, float]) -> None:
    for name, ratio in ratios.items():
        log.info("The noise in %s is %.3g times what its weights claim.", name, ratio)
    low, high = min(ratios, key=ratios.__getitem__), max(ratios, key=ratios.__getitem__)
    if ratios[high] > _UNEQUAL_NOISE * ratios[low]:
        log.warning(
            "For their weights, the data in %s scatter %.3g times as much as those in %s. "
            "statwt would balance them.",
            *(high, ratios[high] / ratios[low], low),
        )


def _nothing_to_image(layout: Layout, invalid: int) -> str:
    names = ", ".join(dict.fromkeys(str(route.part.vis) for route in layout.routes))
    if invalid:
        columns = " or ".join(sorted({route.part.column for route in layout.routes}))
        return (
            f"vis: there is nothing to image in {names}: all {invalid:,} unflagged visibilities in "
            f"{columns} are NaN, infinite or exactly zero, or have no proper weight or UVW."
        )
    hint = " A flag on one correlation flags them all, unless stokes='pseudoI'."
    several = any(len(route.part.window.correlations) > 1 for route in layout.routes)
    return f"vis: all the selected data in {names} are flagged, so there is nothing to image." + (
        hint if several and not layout.either_hand else ""
    )


def _report_gridding(reading: Reading, comm: Communicator) -> None:
    mine = [(channel.index, channel.blank, channel.outside) for channel in reading.channels]
    channels = [entry for rank in comm.gather(mine) for entry in rank]
    blank = sorted(index for index, is_blank, _ in channels if is_blank)
    outside = max(share for *_, share in channels)
    if len(blank) == len(channels):
        raise ParameterError(
            "cell is too coarse: no baseline is short enough to be sampled by it. Make it "
            "smaller, or leave it empty to have it chosen."
            if outside == 1
            else "The weighting leaves no visibility with any weight. Check uvtaper and npixels."
        )
    if blank:
        log.warning("There are no usable data in planes %s, which are masked.", blank)
    if outside:
        log.info("Up to %.2g%% of a plane's visibilities are too long for the cell.", 100 * outside)
    if reading.store.spilled:
        log.info("%.2f GB of visibilities are streamed from disk.", reading.store.spilled / 1e9)
