"""Errors of the spectral index that .alpha.error cannot show: the flux scale, and smearing."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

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
"""Bounds the cost. Fainter peaks seldom have a measured index."""
_SHORTEST_SMEAR = 0.4
"""In beams. Such a smear takes 4% from the peak of a point, and moves its alpha by 0.1."""
_MOSTLY_EXPLAINED = 0.6
"""Smearing is the cause of a source's change of shape if it leaves under this share of that."""
_EARTH_RADIANS_PER_SECOND = 7.292e-5
_SAMPLED_ROWS = 100
"""Of each spectral window, for the median integration time."""


def warn_of_flux_scale(
    layout: Layout, channels: Sequence[ChannelResult], comm: Communicator
) -> None:
    """Warn if the band is so narrow that alpha depends on the calibration. Collective."""
    indices, rms = _planes_with_data(channels, comm)
    frequencies = layout.axis.frequencies[indices]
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
    """A peak of the model, with lengths in pixels."""

    pixel: Vector
    offset: Vector
    """From its field's phase centre."""
    reach: int
    """Within this lies all of its flux, however it is smeared."""

    def cut(self, image: Image, reach: int) -> Image:
        """Return the square round the peak, with zeros beyond the image."""
        low, high = self.pixel - reach, self.pixel + reach + 1
        inside = image[tuple(map(slice, low.clip(0), high))]
        return np.pad(inside, np.transpose([-low, high - image.shape]).clip(0))


def warn_of_smearing(
    layout: Layout, channels: Sequence[ChannelResult], maps: SpectralMaps, comm: Communicator
) -> None:
    """Warn if smearing has given a source's peak another alpha than its total flux. Collective.

    Smearing keeps a source's flux but spreads it, differently in each plane.
    """
    live, cell = [channel for channel in channels if channel.rms > 0], np.array(layout.grid.cell)
    beams = comm.gather([math.sqrt(c.beam.major * c.beam.minor) for c in live if c.beam])
    beam = float(np.median([width for theirs in beams for width in theirs]) / cell.prod() ** 0.5)
    widths, turn = _fractional_widths(layout), _turn_in_an_integration(layout)
    if not (peaks := list(_distant_peaks(layout, maps, max(*widths, turn), beam))):
        return
    mine = [[float(p.cut(c.model, p.reach).sum(dtype=float)) for p in peaks] for c in live]
    fluxes = np.array([row for theirs in comm.gather(mine) for row in theirs])
    indices, rms = _planes_with_data(channels, comm)
    totals = fit_points(layout.axis.frequencies[indices], fluxes, rms, layout.axis.reffreq)
    for peak, alpha, error in zip(peaks, totals.alpha, totals.alpha_error, strict=True):
        departure = _departure(maps, peak, alpha)
        if departure < max(_NOTABLE_DEPARTURE, 3 * error):
            continue
        if turn * math.hypot(*peak.offset) > _SHORTEST_SMEAR * beam or (
            _unexplained(peak, _halves(peak, live, widths, indices, comm), beam) < _MOSTLY_EXPLAINED
        ):
            log.warning(
                "Bandwidth or time smearing distorts .alpha: %s from the phase centre, a source's "
                "peak is off by %.2g from the index of its total flux, %.2f. Take such indices "
                "from fluxes summed over the source in .model, or average the data less.",
                *(angle_text(math.hypot(*peak.offset * cell)), departure, alpha),
            )
            return


def _planes_with_data(
    channels: Sequence[ChannelResult], comm: Communicator
) -> tuple[list[int], Vector]:
    """Return their numbers and noise. Collective."""
    mine = [[channel.index, float(channel.rms)] for channel in channels if channel.rms > 0]
    rows = [row for theirs in comm.gather(mine) for row in theirs]
    return [index for index, _ in rows], np.array([rms for _, rms in rows])


def _fractional_widths(layout: Layout) -> Vector:
    """Return each plane's radial smear, over the distance from the phase centre."""
    sums = np.zeros((2, len(layout.axis.frequencies)))
    for route in layout.routes:
        window = route.part.window
        for index, tap in route.taps.items():
            widths = window.widths[tap.span] / window.frequencies[tap.span]
            sums[:, index] += len(route.part.rows) * np.array([widths.sum(), len(widths)])
    return np.asarray(sums[0] / sums[1].clip(1))


def _turn_in_an_integration(layout: Layout) -> float:
    """Return the smear in time over the distance from the phase centre, for typical rows."""
    parts = list({(r.part.vis, r.part.window.spw): r.part for r in layout.routes}.values())
    intervals = []
    for part in parts:
        sample = part.rows[:: max(1, len(part.rows) // _SAMPLED_ROWS)]
        with open_table(part.vis) as table, open_rows(table, sample) as rows:
            intervals.append(np.median(rows.getcol("INTERVAL")))
    seconds = float(np.average(intervals, weights=[len(part.rows) for part in parts]))
    # Only a baseline's motion along the offset smears, which is about half of all its motion.
    return _EARTH_RADIANS_PER_SECOND * seconds / 2


def _distant_peaks(
    layout: Layout, maps: SpectralMaps, smear: float, beam: float
) -> Iterator[_Peak]:
    """Yield, from the brightest down, those with a measured alpha and a smear worth a look."""
    grid = layout.grid
    centres = np.array(list(map(_phase_centre, layout.routes))) / grid.cell + grid.reference_pixel
    candidates = np.argwhere(maps.valid & (maps.alpha_error < _NOTABLE_SHIFT))
    heights = abs(maps.intensity[tuple(candidates.T)])
    for _ in range(_MOST_PEAKS):
        if not len(candidates):
            return
        pixel = candidates[heights.argmax()]
        offset = pixel - centres[np.hypot(*(pixel - centres).T).argmin()]
        length = smear * math.hypot(*offset)
        reach = math.ceil(min(length + beam, max(grid.shape)))
        others = (abs(candidates - pixel) > reach).any(axis=1)
        candidates, heights = candidates[others], heights[others]
        if length > _SHORTEST_SMEAR * beam:
            yield _Peak(pixel, offset, reach)


def _phase_centre(route: Route) -> Vector:
    """Return how far a route's field lies to the west and north of the image's centre."""
    return np.zeros(2) if route.rotation is None else route.rotation[:2, 2] * [-1, 1]


def _departure(maps: SpectralMaps, peak: _Peak, alpha: float) -> float:
    """Return the rms difference from `alpha` in the brightest pixels round a peak."""
    intensity, alphas, valid = (
        peak.cut(np.asarray(image), peak.reach)
        for image in (maps.intensity, maps.alpha, maps.valid)
    )
    weights = (intensity.astype(float) * valid) ** 2
    return math.sqrt(np.average(np.nan_to_num(alphas - alpha) ** 2, weights=weights))


def _halves(
    peak: _Peak,
    live: Sequence[ChannelResult],
    widths: Vector,
    indices: list[int],
    comm: Communicator,
) -> list[tuple[Vector, float]]:
    """Return the less and the more smeared half of the band: the sky round a peak, and the mean
    fractional width of the channels. Collective."""
    side, halves = 4 * peak.reach + 1, []
    for half in np.array_split(sorted(indices, key=widths.__getitem__), 2):
        total = np.zeros((side, side))
        for channel in (channel for channel in live if channel.index in half):
            total += peak.cut(channel.model, 2 * peak.reach)
        halves.append((comm.sum(total), float(widths[half].mean())))
    return halves


def _unexplained(peak: _Peak, halves: list[tuple[Vector, float]], beam: float) -> float:
    """Return the share of the halves' difference in shape that bandwidth smearing leaves.

    If smearing is its cause, they become alike when each is given the other's smear. A true change
    of alpha across a source does not go, nor does one in simulated data that were never smeared.
    """
    (first, first_width), (second, second_width) = halves
    waves = np.fft.fftfreq(len(first))
    turns = waves[:, None] * peak.offset[0] + waves * peak.offset[1]
    middle = slice(peak.reach, -peak.reach)

    def seen(sky: Vector, width: float) -> Vector:
        smeared = np.fft.ifft2(np.fft.fft2(sky) * np.sinc(turns * width)).real
        image = blur(smeared, beam / FWHM_PER_SIGMA)[middle, middle]
        return np.asarray(image / (np.linalg.norm(image) or 1))

    mean_width = (first_width + second_width) / 2
    before = np.linalg.norm(seen(first, mean_width) - seen(second, mean_width))
    after = np.linalg.norm(seen(first, second_width) - seen(second, first_width))
    return float(after / before) if before else 1.0
