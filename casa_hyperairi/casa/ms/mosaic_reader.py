"""Reading a mosaic: one field at a time, so that only one weight density is held."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.ms.reader import Loaded, band_density, collect
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.data.pieces import Collected
from casa_hyperairi.engine.data.store import Store
from casa_hyperairi.engine.terms.mosaic.convolution import ALIKE_BANDWIDTH
from casa_hyperairi.engine.terms.mosaic.pointing import MAIN_LOBE, Pointing
from casa_hyperairi.engine.terms.mosaic.subfields import Subfield, weigh_together

_BYTES_PER_PIXEL = 12
"""The response, its inverse and the map of the noise."""
_BYTES_PER_TILE_PIXEL = 13
"""A beam, and the transform of a PSF of twice its size."""


def collect_mosaic(
    layout: Layout,
    channels: Sequence[int],
    store: Store,
    comm: Communicator,
    shares_density: bool,
    nthreads: int = 1,
) -> tuple[dict[int, list[Subfield]], Loaded]:
    """Return each channel's subfields, and the tally of what was read. Collective."""
    subfields: dict[int, list[Subfield]] = {channel: [] for channel in channels}
    tally = Loaded({channel: Collected() for channel in channels})
    for group in _weighed_together(layout):
        everything = [number for numbers in group.values() for number in numbers]
        density = (
            band_density(_only(layout, everything), comm, nthreads) if shares_density else None
        )
        read = {}
        for pointing, numbers in group.items():
            read[pointing] = collect(_only(layout, numbers), channels, store, comm, nthreads)
            _count(tally, read[pointing])
        for channel in channels:
            pointings = [(pointing, loaded.planes[channel]) for pointing, loaded in read.items()]
            first = sum(subfield.visibilities.read for subfield in subfields[channel])
            weighing = (layout.grid, layout.scheme, store, density, first)
            subfields[channel] += weigh_together(pointings, *weighing)
    return subfields, tally


def mosaic_memory(layout: Layout, channels: Sequence[int], nthreads: int) -> float:
    """Return the bytes that these channels of a mosaic hold beyond those of a single pointing."""
    patches = sorted(_tile_pixels(layout, channel) for channel in channels)
    # Each thread holds its plane's convolutions twice while it measures the noise.
    tiles = _BYTES_PER_TILE_PIXEL * (sum(patches) + sum(patches[-nthreads:]))
    return tiles + _BYTES_PER_PIXEL * math.prod(layout.grid.shape) * len(channels)


def _tile_pixels(layout: Layout, channel: int) -> int:
    """Return about how many pixels a channel's convolutions cover together."""
    tiles, centre = set(), float(layout.axis.frequencies[channel])
    for route in layout.routes:
        if route.pointing and (tap := route.taps.get(channel)):
            steps = np.log(tap.frequencies[[0, -1]] / centre) / math.log1p(ALIKE_BANDWIDTH)
            first, last = np.rint(steps).astype(int)
            tiles |= {(route.pointing, step) for step in range(first, last + 1)}
    beams = (pointing.beam(centre * (1 + ALIKE_BANDWIDTH) ** step) for pointing, step in tiles)
    patches = (beam.patch(layout.grid, MAIN_LOBE) for beam in beams)
    return sum(math.prod(patch.grid.shape) for patch in patches if patch)


def _weighed_together(layout: Layout) -> list[dict[Pointing, list[int]]]:
    """Return the routes' numbers by pointing, for each set of data that has its own density.

    Fields that do not reach the image are left out.
    """
    assert layout.mosaic is not None
    lowest = min(route.part.window.frequencies[0] for route in layout.routes)
    groups: dict[Hashable, dict[Pointing, list[int]]] = {}
    for number, route in enumerate(layout.routes):
        assert route.pointing is not None
        key = (route.part.vis, route.part.field) if layout.mosaic.mosweight else None
        groups.setdefault(key, {}).setdefault(route.pointing, []).append(number)
    return [g for g in groups.values() if any(p.beam(lowest).patch(layout.grid) for p in g)]


def _only(layout: Layout, numbers: Sequence[int]) -> Layout:
    return replace(layout, routes=tuple(layout.routes[number] for number in numbers))


def _count(tally: Loaded, loaded: Loaded) -> None:
    tally.invalid += loaded.invalid
    for name, scales in loaded.scales.items():
        tally.scales.setdefault(name, []).extend(scales)
    for channel, collected in loaded.planes.items():
        tally.planes[channel].tally += collected.tally
