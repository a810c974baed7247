"""Errors of the spectral index that .alpha.error cannot show: the flux scale, and smearing."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.casa.ms.layout import Layout, Route
from casa_hyperairi.casa.ms.tables import open_rows, open_table
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur
from casa_hyperairi.engine.spectra.maps import SpectralMaps
from casa_hyperairi.engine.spectra.points import fit_points
from casa_hyperairi.task.results.result import ChannelResult
from casa_hyperairi.units import angle_text

log = logging.getLogger(__name__)

_SCALE_ERROR = 0.01
"""Spectral windows are seldom calibrated better than this against one another."""
_NOTABLE_SHIFT = 0.3
"""A change of alpha that would alter what is concluded from it."""
_NOTABLE_DEPARTURE = 0.15
"""Of a peak's alpha from its source's. It is an rms, so single pixels are off by about twice it."""
_MOST_PEAKS = 50
_SHORTEST_SMEAR = 0.4
"""In beams. Such a smear takes 4% from the peak of a point, and moves its alpha by 0.1."""
_SHARPEST = 0.4
"""Smearing leaves a peak a `flatness` of at least 0.5. A sharper one shows that the data are not
smeared as their channels and integrations would have it, which is so in most simulations."""
_FLATTEST = 0.95
"""A peak that is flatter is too wide for smearing to change it."""
_COMPARABLE = 0.1
"""A peak fainter than this share of another may be its artefact, and says nothing of it."""
_EARTH_RADIANS_PER_SECOND = 7.292e-5
_SAMPLED_ROWS = 100


def warn_of_flux_scale(
    layout: Layout, channels: Sequence[ChannelResult], comm: Communicator
) -> None:
    """Warn if the band is so narrow that alpha depends on the calibration. Collective."""
    frequencies, rms = _planes_with_data(layout, channels, comm)
    if len(frequencies) > 1 and (shift := flux_scale_shift(frequencies, rms)) > _NOTABLE_SHIFT:
        log.warning(
            "The band is too narrow for a reliable spectral index: an error of %.0f%% in the flux "
            "scale of a spectral window, or of half the band, can move alpha by %.2g, and "
            ".alpha.error does not include that. Add data at other frequencies.",
            *(100 * _SCALE_ERROR, shift),
        )


def flux_scale_shift(frequencies: Vector, rms: Vector) -> float:
    """Return the change of alpha if the planes on one side of the band's centre are misscaled."""
    weights = rms**-2
    offsets = np.log(frequencies) - np.average(np.log(frequencies), weights=weights)
    return float(_SCALE_ERROR * (weights @ offsets.clip(0)) / (weights @ offsets**2))


@dataclass(frozen=True)
class _Peak:
    """A peak of the model that is far enough from the phase centre to be smeared."""

    offset: float
    """From its field's phase centre, in radians."""
    box: tuple[slice, slice]
    """The pixels that hold all of its flux, however it is smeared."""
    height: float
    """At the resolution of the beam, as is `flatness`."""
    flatness: float
    """Its mean along twice the length of the smear over its height, in the flattest direction."""


def warn_of_smearing(
    layout: Layout, channels: Sequence[ChannelResult], maps: SpectralMaps, comm: Communicator
) -> None:
    """Warn if smearing has given a source's peak another alpha than its total flux. Collective.

    Smearing keeps a source's flux but spreads it, differently in each plane.
    """
    live = [channel for channel in channels if channel.sumwt]
    beams = comm.gather([math.sqrt(c.beam.major * c.beam.minor) for c in live if c.beam])
    beam = float(np.median([width for theirs in beams for width in theirs]))
    found = list(_distant_peaks(layout, maps, beam))
    sharp = max((peak.height for peak in found if peak.flatness < _SHARPEST), default=0)
    peaks = [p for p in found if p.flatness < _FLATTEST and _COMPARABLE * p.height > sharp]
    if not peaks:
        return
    mine = [[float(c.model[peak.box].sum(dtype=float)) for peak in peaks] for c in live]
    fluxes = np.array([row for theirs in comm.gather(mine) for row in theirs])
    frequencies, rms = _planes_with_data(layout, channels, comm)
    totals = fit_points(frequencies, fluxes, rms, layout.axis.reffreq)
    for peak, alpha, error in zip(peaks, totals.alpha, totals.alpha_error, strict=True):
        departure = _departure(maps, peak.box, alpha)
        if departure > max(_NOTABLE_DEPARTURE, 3 * error):
            log.warning(
                "Bandwidth or time smearing distorts .alpha: %s from the phase centre, a source's "
                "peak is off by %.2g from the index of its total flux, %.2f. Take such indices "
                "from fluxes summed over the source in .model, or average the data less.",
                *(angle_text(peak.offset), departure, alpha),
            )
            return


def _planes_with_data(
    layout: Layout, channels: Sequence[ChannelResult], comm: Communicator
) -> tuple[Vector, Vector]:
    """Return their frequencies and noise. Collective."""
    mine = [[float(layout.axis.frequencies[c.index]), float(c.rms)] for c in channels if c.rms > 0]
    rows = np.array([row for theirs in comm.gather(mine) for row in theirs]).reshape(-1, 2)
    return rows[:, 0], rows[:, 1]


def _distant_peaks(layout: Layout, maps: SpectralMaps, beam: float) -> Iterator[_Peak]:
    """Yield those that have a measured alpha, from the brightest down."""
    grid, routes = layout.grid, [route for route in layout.routes if route.taps]
    cell, smear = np.array(grid.cell), _smear_over_offset(routes)
    sigma = beam / math.sqrt(cell.prod()) / FWHM_PER_SIGMA
    centres = np.array([_phase_centre(route) for route in routes])
    candidates = np.argwhere(maps.valid & (maps.alpha_error < _NOTABLE_SHIFT))
    heights = abs(maps.intensity[tuple(candidates.T)])
    for _ in range(_MOST_PEAKS):
        if not len(candidates):
            return
        pixel = candidates[heights.argmax()]
        offset = float(np.hypot(*((pixel - grid.reference_pixel) * cell - centres).T).min())
        length = smear * offset
        reach = np.ceil((length + beam) / cell).astype(int)
        others = (abs(candidates - pixel) > reach).any(axis=1)
        candidates, heights = candidates[others], heights[others]
        if length > _SHORTEST_SMEAR * beam:
            corner = np.maximum(pixel - reach, 0)
            x, y = map(slice, corner, pixel + reach + 1)
            blurred = blur(abs(maps.intensity[x, y]), sigma, mirror=True)
            yield _Peak(offset, (x, y), *_profile(blurred, pixel - corner, length / cell))


def _smear_over_offset(routes: Sequence[Route]) -> float:
    """Return the length of the smear over the distance from the phase centre, for typical rows."""
    parts = list({(route.part.vis, route.part.window.spw): route.part for route in routes}.values())
    smears = []
    for part in parts:
        sample = part.rows[:: max(1, len(part.rows) // _SAMPLED_ROWS)]
        with open_table(part.vis) as table, open_rows(table, sample) as rows:
            turn = _EARTH_RADIANS_PER_SECOND * np.median(rows.getcol("INTERVAL"))
        # Only a baseline's motion along the offset smears, which is about half of all its motion.
        smears.append(max(np.median(part.window.widths / part.window.frequencies), turn / 2))
    return float(np.average(smears, weights=[len(part.rows) for part in parts]))


def _phase_centre(route: Route) -> Vector:
    """Return how far a route's field lies to the west and north of the image's centre."""
    return np.zeros(2) if route.rotation is None else route.rotation[:2, 2] * [-1, 1]


def _profile(image: Image, pixel: Vector, lengths: Vector) -> tuple[float, float]:
    """Return a peak's height and flatness. `lengths` are the smear's, in pixels of x and y."""
    angles, steps = np.linspace(0, math.pi, 36, endpoint=False), np.linspace(-1, 1, 41)
    directions = np.array([np.cos(angles), np.sin(angles)]) * lengths[:, None]
    places = pixel[:, None, None] + directions[:, :, None] * steps
    lines = ndimage.map_coordinates(image, places, order=1, mode="nearest")
    height = float(image[tuple(pixel)])
    return height, float(lines.mean(axis=1).max()) / height if height else 1.0


def _departure(maps: SpectralMaps, box: tuple[slice, slice], alpha: float) -> float:
    """Return the rms difference from `alpha` in the brightest pixels of a box."""
    weights = (maps.intensity[box].astype(float) * maps.valid[box]) ** 2
    return math.sqrt(np.average(np.nan_to_num(maps.alpha[box] - alpha) ** 2, weights=weights))
