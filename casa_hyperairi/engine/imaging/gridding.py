"""From an observation to the channels of a cube, as the task makes them from a MeasurementSet."""

import logging
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.data.binning import split_band
from casa_hyperairi.engine.data.neighbours import NeighbourProbe
from casa_hyperairi.engine.data.pieces import Collected, Piece, Tally, batch_size, flatten
from casa_hyperairi.engine.data.store import Store
from casa_hyperairi.engine.data.visibilities import Visibilities
from casa_hyperairi.engine.data.weighting import Density, Kind, Scheme
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.engine.imaging.arguments import choice, real
from casa_hyperairi.engine.imaging.observation import ObservedArrays
from casa_hyperairi.engine.terms.channel import Channel
from casa_hyperairi.engine.terms.interferometer import Imaging
from casa_hyperairi.errors import ParameterError

log = logging.getLogger(__name__)

_FEWEST_FRINGES = 0.1
"""With fewer across the image on the longest baseline, a unit must be wrong."""
_LONE_WIDTH = 1e-6
"""The width of a lone channel, over its frequency."""


@dataclass(frozen=True)
class Axis:
    """The planes of the cube, in order of rising frequency."""

    frequencies: Vector
    """Hz."""
    channels: list[NDArray[np.intp]]
    """Those of the observation that each plane holds."""
    middle: float
    """Of the band, in Hz."""


def spectral_axis(frequencies: Vector, nchan: int | None, continuum: bool) -> Axis:
    """Share rising channels out to `nchan` planes, or to as many as suit this kind of spectrum."""
    distinct, which = np.unique(frequencies, return_inverse=True)
    gaps = np.diff(distinct) if len(distinct) > 1 else _LONE_WIDTH * distinct
    # A channel is taken to reach half way to its nearer neighbour.
    widths = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])[which]
    bins = split_band(frequencies, widths, nchan or (None if continuum else len(distinct)))
    if nchan and len(bins.frequencies) < nchan:
        count = len(bins.frequencies)
        log.warning("nchan=%d is more than the channels given: making %d planes.", nchan, count)
    channels = np.split(np.arange(len(frequencies)), frequencies.searchsorted(bins.borders[1:-1]))
    return Axis(bins.frequencies, channels, float(bins.borders[0] + bins.borders[-1]) / 2)


def weighting_scheme(weighting: str, robust: float, axis: Axis, weight_unit: float) -> Scheme:
    """Return the task's scheme of this name, for weights in units of `weight_unit`."""
    kind = choice("weighting", weighting, get_args(Kind))
    low, high = axis.frequencies[[0, -1]]
    if kind == "briggsbwtaper" and low == high:
        raise ParameterError("weighting='briggsbwtaper' needs several planes. Use 'briggs'.")
    return Scheme(
        kind,
        real("robust", robust, -2, 2),
        noise=weight_unit**-0.5,
        per_plane=kind != "superuniform",
        fractional_bandwidth=2 * (high - low) / (high + low),
    )


def grid_channels(
    observation: ObservedArrays,
    axis: Axis,
    grid: Grid,
    scheme: Scheme,
    sigma: float | None,
    nthreads: int,
    insets: bool = False,
) -> list[Channel]:
    """Image every plane. The noise is measured unless `sigma` gives that of a weight of 1."""
    _check_units(observation, grid)
    store = Store()
    if sigma is None:
        scales = _noise_scales(observation, axis, grid)
    else:
        scales = [sigma**2 / observation.weight_unit] * len(axis.channels)
    pairs = zip(axis.channels, scales, strict=True)
    planes = [_collect(observation, *pair, batch_size(grid), store) for pair in pairs]
    density = None if scheme.per_plane else _band_density(planes, grid, scheme)

    def image(index: int) -> Channel:
        weighted = Visibilities(planes[index], grid, scheme, store, density=density)
        return Channel(
            index, weighted, Imaging(grid, insets=insets), max(1, nthreads // len(planes))
        )

    with ThreadPoolExecutor(nthreads) as pool:
        channels = list(pool.map(image, range(len(planes))))
    if all(channel.blank for channel in channels):
        raise ParameterError(
            "cell is too coarse: no baseline is short enough to be sampled by it. It is in "
            "radians, uvw in metres and frequencies in Hz."
        )
    if blank := [channel.index for channel in channels if channel.blank]:
        log.warning("There are no usable data in planes %s, which are left empty.", blank)
    return channels


def _check_units(observation: ObservedArrays, grid: Grid) -> None:
    longest = np.abs(observation.uvw[:, :2]).max(axis=0) * observation.frequencies[-1] / LIGHT_SPEED
    fringes = math.hypot(*(longest * grid.shape * grid.cell))
    if fringes < _FEWEST_FRINGES:
        raise ParameterError(
            f"The longest baseline has only {fringes:.1g} of a fringe across the image, so it "
            "resolves nothing there. uvw is in metres, frequencies in Hz and cell in radians."
        )


def _collect(
    observation: ObservedArrays,
    channels: NDArray[np.intp],
    noise_scale: float | None,
    size: int,
    store: Store,
) -> Collected:
    """Cut some channels into pieces of about `size` visibilities."""
    collected, pieces, step = Collected(), [], max(1, size // len(channels))
    frequencies = observation.frequencies[channels]
    for first in range(0, len(observation.uvw), step):
        rows = slice(first, first + step)
        data = observation.data[rows].take(channels, axis=1)
        weight = observation.weight[rows].take(channels, axis=1)
        if count := int(np.count_nonzero(weight)):
            uvw, labels = store.put(observation.uvw[rows]), store.put(observation.labels[rows])
            stored = store.put(data), store.put(weight)
            pieces.append(Piece(uvw, labels, frequencies, *stored, count, hands=1))
            collected.tally += Tally.of(frequencies, data, weight)
    if pieces:
        collected.extend(pieces, noise_scale)
    return collected


def _noise_scales(observation: ObservedArrays, axis: Axis, grid: Grid) -> list[float | None]:
    probe, scales, unsure = NeighbourProbe(observation.uvw, grid, axis.middle), [], []
    for index, chosen in enumerate(axis.channels):
        span = np.s_[:, chosen[0] : chosen[-1] + 1]
        scale, sure = probe.scale(observation.data[span], observation.weight[span])
        scales.append(scale)
        if observation.weight[span].any() and not sure:
            unsure.append(index)
    if unsure:
        log.warning(
            "In planes %s the visibilities lie too far apart to tell the noise from the sky, so "
            "it may be overestimated and faint emission lost. Give sigma if you know it.",
            unsure,
        )
    return scales


def _band_density(planes: list[Collected], grid: Grid, scheme: Scheme) -> Density:
    density = Density(grid, scheme)
    for piece in (piece for plane in planes for piece in plane.pieces):
        batch = flatten([piece])
        density.add(batch.uvw, batch.weight, np.ones(piece.count))
    density.finish()
    return density
