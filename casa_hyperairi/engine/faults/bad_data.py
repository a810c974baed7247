"""Finding data that no sky can explain: by sample, antenna, baseline, time and channel.

Everything is judged by what a model leaves, and against its peers. Sky that the model lacks raises
whole baselines, whole channels, whole integrations, or all baselines of one length. So a datum is
bad only if it stands out from every such group, and a whole channel or integration only if its own
image shows no source.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.engine.data.flags import Flags, Span
from casa_hyperairi.engine.data.pieces import AVERAGED, antennas_of
from casa_hyperairi.engine.data.sample import sum_by
from casa_hyperairi.engine.data.visibilities import Batch, Keep
from casa_hyperairi.engine.faults.census import Census
from casa_hyperairi.engine.image.operator import LIGHT_SPEED, Operator
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.image.sums import chance, robust_rms
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.interferometer import Interferometer
from casa_hyperairi.engine.terms.outliers import find_outlier
from casa_hyperairi.meter import metered

MATERIAL = 0.1
"""The share of a residual's variance below which bad data are not worth leaving out."""
WILD = 40.0
"""Times the median power. Gaussian noise exceeds that once in 10^12 samples."""
_LOUD = np.log(5.0)
"""The log of the power over that of its peers from which a group is bad. An antenna whose voltage
is wrong by a factor of 3 exceeds it even without a source."""
_RARE = 20.0
"""Where errors of the gains exceed the noise, an antenna must have this many times their median
power. That is a gain 4.3 standard deviations from the rest."""
_LOUD_BASELINE = np.log(25.0)
"""The same for one baseline, on which structure that the model lacks may be strong."""
_SURE = 6.0
"""Standard errors by which a group must stand out as well."""
_LOG_MEAN, _LOG_SPREAD = -np.euler_gamma, np.pi / 6**0.5
"""Of the log of the power of Gaussian noise."""
_ALIKE = np.log(1.3)
"""Baselines within this of each other in log length see about the same flux."""
_PEERS = 4
"""The next shorter and longer baselines that one is compared with."""
_GAP = 2
"""Slots that look sound between bad ones, as a random phase sometimes does, are bad too."""
_SOURCE = 1.5
"""Times the highest peak of noise. An image of a group that peaks above this shows a source."""


class _Tally(NamedTuple):
    """Of one plane."""

    cells: Vector
    """(5, cells): the count, and the sums of the logs of the residual's power over its noise, of
    that noise, of the model's power, and of the baseline's length."""
    channels: dict[float, Vector]
    """The count and the first of those sums, by frequency."""
    wild: NDArray[np.int64]
    """Serial numbers."""


def find_bad_data(band: Band, skies: Sequence[Sky]) -> Flags:
    """Return what no sky explains, given a model of each of my planes. Collective."""
    census, planes = Census.of(band.terms, band.comm), range(len(band.planes))
    shape, found = (5, *census.shape), dict[int, Any]()

    def tally(k: int) -> Vector:
        sums, *found[k] = _tally(band.terms[k], skies[k], census)
        return sums.reshape(shape)

    with metered("Predicting", len(planes)):
        table, tallies = band.summed(tally, shape).astype(float), [found[k] for k in planes]
    spans = Flags(tuple(_bad_spans(band, skies, census, table)))
    channels, samples = {}, {}
    for plane, term, sky, (powers, wild) in zip(
        band.planes, band.terms, skies, tallies, strict=True
    ):
        loud = [f for f in _loud_channels(powers) if not _shows_source(term, sky, partial(_at, f))]
        channels[plane.index] = loud
        groups = Flags(spans.spans, {plane.index: loud})
        samples[plane.index] = _among(term, wild, partial(groups.keeps, plane.index))
    return Flags(spans.spans, _of_all_ranks(band, channels), _of_all_ranks(band, samples))


def impact(band: Band, skies: Sequence[Sky], old: Flags, new: Flags) -> tuple[Vector, Vector]:
    """Compare two sets of flags in every plane of the band. Collective.

    Return the share of the residual image's variance, without `old`, that `new` takes away, and
    how many visibilities (2, planes) each flags.
    """

    def measure(k: int) -> Vector:
        sums, index = np.zeros(4), band.planes[k].index
        for batch, model in band.terms[k].compared(skies[k]):
            before, after = old.keeps(index, batch), new.keeps(index, batch)
            power = np.square(batch.weight * abs(batch.data - model), dtype=float)
            sums += (
                power[before].sum(),
                power[before & ~after].sum(),
                (~before).sum(),
                (~after).sum(),
            )
        return sums

    sums = band.gather(np.ravel(band.map(measure, range(len(skies))))).reshape(-1, 4).T
    return sums[1] / np.maximum(sums[0], np.finfo(float).tiny), sums[2:]


def _tally(term: Interferometer, sky: Sky, census: Census) -> _Tally:
    size, channels, wild = int(np.prod(census.shape)), dict[float, Vector](), []
    cells = np.zeros((5, size))
    for batch, model in term.compared(sky):
        noise, cell = 2 * batch.variance() * term.rounding, batch.of_rows(census.cells)
        power = np.maximum(np.square(abs(batch.data - model), dtype=float) / noise, 1e-6)
        frequencies, channel = np.unique(batch.channels(), return_inverse=True)
        length = np.log(np.hypot(*batch.uvw[:, :2].T))
        logs = np.log([power, noise, np.square(abs(model), dtype=float) + noise])
        cells += [sum_by(cell, column, size) for column in (np.ones(len(cell)), *logs, length)]
        sums = np.column_stack([np.bincount(channel), sum_by(channel, logs[0])])
        for frequency, row in zip(frequencies.tolist(), sums, strict=True):
            channels[frequency] = channels.get(frequency, 0) + row
        if (suspect := power > WILD * np.log(2)).any():
            ring = ((length - length.min()) // _ALIKE).astype(np.intp)
            for group in (*np.divmod(cell, census.shape[1]), ring * len(frequencies) + channel):
                suspect &= power > WILD * _medians(group, power)
            # Ordinary gain errors are in proportion to the model.
            errors = np.exp(logs[0] + logs[1] - logs[2])
            wild.append(batch.serials()[suspect & (errors > WILD * np.median(errors))])
    return _Tally(cells, channels, np.concatenate([np.zeros(0, np.int64), *wild]))


def _medians(groups: NDArray[np.intp], values: Vector) -> Vector:
    """Return for each value the lower median of its group."""
    counts, order = np.bincount(groups), np.lexsort((values, groups))
    middles = np.cumsum(counts) - counts + (counts - 1) // 2
    return np.asarray(values[order[middles[groups]]])


def _bad_spans(band: Band, skies: Sequence[Sky], census: Census, table: Vector) -> Iterator[Span]:
    counts = table[0]
    power, noise, model, length = table[1:] / np.where(counts > 0, counts, np.nan)
    if not len(census.antennas):
        return
    # Errors may be alike in sigma, in Jy, or as a share of the model. Bad data exceed all three.
    measures = power, power + noise, power + noise - model
    surprise = np.min([power - _LOG_MEAN, *(m - np.nanmedian(m) for m in measures)], axis=0)
    of_slots, slot_counts = _median(surprise, 0), counts.sum(axis=0)
    for first, last in _runs(of_slots, slot_counts):
        span = Span((), float(census.starts[first]), float(census.stops[last]))
        during = partial(Batch.of_rows, find=span.holds)
        shown = (_shows_source(*pair, during) for pair in zip(band.terms, skies, strict=True))
        if not band.gather(shown).any():
            yield span
    surprise -= np.nan_to_num(of_slots).clip(0)
    owns = [(census.ends == place).any(axis=0) for place in range(len(census.antennas))]
    # With fewer than three baselines, the fault may be another antenna's.
    enough = np.array([np.count_nonzero(counts[own], axis=0) >= 3 for own in owns])
    excess = np.where(enough, [_median(surprise[own], 0) for own in owns], np.nan)
    beyond_noise = 1 - np.exp(-max(0, np.nanmedian(power) - _LOG_MEAN))
    least = max(_LOUD, np.log1p(_RARE * beyond_noise))
    for antenna, own, row in zip(census.antennas.tolist(), owns, excess, strict=True):
        for first, last in _runs(row, counts[own].sum(axis=0), least):
            yield Span((antenna,), float(census.starts[first]), float(census.stops[last]))
            surprise[own, first : last + 1] = np.nan
    for row in _loud_baselines(_median(surprise, 1), _median(length, 1), counts.sum(axis=1)):
        pair = tuple(int(end[0]) for end in antennas_of(census.baselines[[row]]))
        yield Span(pair, float(census.starts[0]), float(census.stops[-1]))


def _median(values: Vector, axis: int) -> Vector:
    """Return the lower median of what is not NaN, and NaN where all is."""
    known = np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True)
    middle = np.take_along_axis(np.sort(values, axis), np.maximum(known - 1, 0) // 2, axis)
    return np.asarray(middle.squeeze(axis))


def _is_loud(excess: Vector, counts: Vector, least: float = _LOUD) -> Mask:
    return np.asarray(excess > np.maximum(least, _SURE * _LOG_SPREAD / np.sqrt(counts.clip(1))))


def _runs(excess: Vector, counts: Vector, least: float = _LOUD) -> list[tuple[int, int]]:
    """Return the first and last slot of each stretch that is loud, out to half as loud."""
    present = np.flatnonzero(~np.isnan(excess))
    excess, counts = excess[present], counts[present]
    if not (loud := _is_loud(excess, counts, least)).any():
        return []
    raised = np.pad(_is_loud(2 * excess, counts, least), _GAP)
    stretches = ndimage.label(ndimage.binary_closing(raised, np.ones(_GAP + 1))[_GAP:-_GAP])[0]
    spans = (span for (span,) in ndimage.find_objects(stretches) if loud[span].any())
    return [(int(present[span.start]), int(present[span.stop - 1])) for span in spans]


def _loud_baselines(excess: Vector, lengths: Vector, counts: Vector) -> list[int]:
    """The shortest are never bad: nothing shows what flux they should have."""
    order = [row for row in np.argsort(lengths, kind="stable") if not np.isnan(excess[row])]
    found = []
    for place, row in list(enumerate(order))[_PEERS:]:
        sides = order[place - _PEERS : place], order[place + 1 : place + 1 + _PEERS]
        peers = max(0, *(float(np.median(excess[side])) for side in sides if side))
        found += [int(row)] if _is_loud(excess[row] - peers, counts[row], _LOUD_BASELINE) else []
    return found


def _loud_channels(powers: dict[float, Vector]) -> list[float]:
    counts, sums = np.array(list(powers.values())).T
    usual = dict(zip(powers, sums / counts, strict=True)).get(AVERAGED, _median(sums / counts, 0))
    loud = _is_loud(sums / counts - max(_LOG_MEAN, float(usual)), counts)
    return [f for f, is_loud in zip(powers, loud, strict=True) if is_loud]


def _at(frequency: float, batch: Batch) -> Mask:
    return np.asarray(batch.frequencies() == frequency)


def _shows_source(term: Interferometer, sky: Sky, chosen: Keep) -> bool:
    """Say whether what a model leaves of some data is a source, inside the image or beyond it."""
    if (sample := term.averages(chosen, 1e-3)) is None:
        return False
    sample = term.predicted(sample, sky)
    left = (sample.weight * (sample.data - sample.model) / sample.weight.sum())[:, None]
    image = Operator(term.grid, accuracy=1e-2).image(left, sample.uvw, np.array([LIGHT_SPEED]))
    inside = abs(image).max() > _SOURCE * chance(image.size / 10) * robust_rms(image)
    return bool(inside or find_outlier(sample, term.grid))


def _among(term: Interferometer, serials: NDArray[np.int64], keep: Keep) -> list[int]:
    """Return those of some serial numbers that `keep` chooses."""
    batches = (batch for view in term.pointings for batch in view) if len(serials) else ()
    kept = (np.intersect1d(batch.serials()[keep(batch)], serials) for batch in batches)
    return [serial for part in kept for serial in part.tolist()]


def _of_all_ranks(band: Band, mine: dict[int, list[Any]]) -> dict[int, list[Any]]:
    everyone = band.comm.gather([[index, found] for index, found in mine.items() if found])
    return {index: found for theirs in everyone for index, found in theirs}
