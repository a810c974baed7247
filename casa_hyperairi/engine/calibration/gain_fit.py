"""Fitting antenna gains to tables of data and model.

Each step gives every antenna the change that is best while the others stand, as StEFCal does
(Salvini and Wijnholds 2014), and smooths that in time. Cells that fit badly weigh less, as under
Student's t, so that bad data do not steer the gains.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.calibration.settings import SelfCal
from casa_hyperairi.engine.calibration.smoothing import Smoother
from casa_hyperairi.engine.calibration.tables import Tables, Tabulator
from casa_hyperairi.engine.data.visibilities import Batch
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.terms.band import Band

_EPOCHS = (2, 4)
"""Of fitting the weights and the smoothing: from earlier gains, and from none."""
_STEPS = 5
"""In each epoch."""
_DAMPING = 0.7
"""All antennas move at once, so whole steps would swing to and fro."""
_PLACING_STEPS = 20
"""One would place the antennas if all their baselines had data."""
_QUIETER = 0.9
"""The share of the measured variance below which that is taken to have been too high."""
_FREEDOM = 5.0
"""The degrees of freedom of Student's t."""
_LONGEST_STEP = 1.0
"""Radians, or in log amplitude. Beyond that a linear step is no guide."""


@dataclass
class _Term:
    """A part of the log of the gains: `values` (antennas, slots or 1) times `basis`."""

    basis: NDArray[Any]
    """(groups, hands). It is imaginary for a phase."""
    values: Vector
    places: Vector | None = None
    """(n, antennas, slots). With these, `values` are (n, slots), and common to the array."""

    def of_antennas(self, values: Vector) -> Vector:
        return values if self.places is None else np.einsum("iat,it->at", self.places, values)


class GainFit:
    """Every method is collective, and gives the same on every rank."""

    def __init__(self, band: Band, asked: SelfCal) -> None:
        self._tabulator, self._asked = Tabulator(band), asked
        self.census = self._tabulator.census
        self.stages = 1 if asked.mode == "p" else 2
        """Phases, and then amplitudes as well."""
        self._times = (self.census.starts + self.census.stops) / 2
        self._frequency = float(self._tabulator.frequencies.mean())
        self._windows = np.unique(self._tabulator.windows)
        self._places = self._antenna_places()
        self._coherence: dict[int, float | None] = {}
        """The last that was found for each term, by its place from the end."""

    def tables(self, skies: Sequence[Sky]) -> Tables:
        def pairs(k: int) -> Iterator[tuple[Batch, NDArray[Any], NDArray[Any]]]:
            for batch, model in self._tabulator.band.terms[k].compared(skies[k]):
                known = batch.extras.get("known", 0)
                yield batch, batch.data + known, model + known

        return self._tabulator.tables(pairs)

    def misfits(self, tables: Tables, gains: Gains | None) -> Vector:
        """Return each baseline's chi-square."""
        return np.asarray(tables.misfits(self._products(self._terms(gains))).sum(axis=(1, 2, 3)))

    def fit(self, tables: Tables, used: Mask, start: Gains | None, stage: int) -> Gains:
        """Fit the gains to the baselines that are `used`."""
        terms, seen = self._terms(start), (tables.power > 0) & used[:, None, None, None]
        free = [term for term in terms[0 if stage else 2 :] if term.basis.any()]
        least = start.noise**2 if start else 1.0
        for _ in range(_EPOCHS[start is None]):
            misfits = tables.misfits(self._products(terms))
            # What the model and the gains leave beyond the noise counts as noise.
            scale = max(least, np.median(misfits[seen[..., 0]]) / np.log(2) if seen.any() else 0)
            weight = seen * (_FREEDOM + 2) / (_FREEDOM + 2 * misfits / scale) / scale
            weighted = Tables(tables.crossed * weight, tables.power * weight)
            smoothers: list[Smoother] = []
            for _ in range(_STEPS):
                self._step(weighted, terms, free, smoothers)
        gains = self._gains(terms, tables.power.sum(axis=(2, 3)))
        if used.all():
            return replace(gains, noise=start.noise if start else 1.0)
        return replace(gains, noise=self._noise(tables, terms, ~used))

    def _noise(self, tables: Tables, terms: list[_Term], hidden: Mask) -> float:
        """Return the scatter of baselines that were not fitted, if it is below their noise."""
        left = (tables.crossed - self._products(terms) * tables.power)[hidden].sum(axis=3)
        power = tables.power[hidden, ..., 0] * self._tabulator.hands
        squares = abs(left[power > 0]) ** 2 / power[power > 0] / 2
        variance = float(np.median(squares)) / np.log(2) if squares.size else 1.0
        # That estimate has a relative error of 1.44 over the root of the count.
        return variance**0.5 if 0 < variance < _QUIETER - 5 / np.sqrt(squares.size or 1) else 1.0

    def finished(self, gains: Gains, tables: Tables) -> Gains:
        """Take from the gains the part that only moves the sky, which the data cannot tell."""
        slopes, present = 2 * np.pi * self._frequency * self._places, self._places.any(axis=0)
        shift = np.linalg.lstsq(slopes[:, present].T, gains.phase[present])[0]
        phase = np.einsum("i,iat->at", shift, slopes)
        delay = gains.delay - phase / (2 * np.pi * self._frequency)
        return replace(gains, phase=gains.phase - phase, delay=delay, drift=float(np.hypot(*shift)))

    def _antenna_places(self) -> Vector:
        """Return the antennas' u and v from their middle, in seconds. Without data they are 0."""
        baselines = self._tabulator.baselines()
        seen = baselines.any(axis=0).astype(float)
        (low, high), shape = self.census.ends, (len(self.census.antennas), len(self._times))
        counts = self.census.of_antennas(seen, seen, np.ones(shape))[1]
        places = np.zeros((2, *shape))
        for own, wanted in zip(places, baselines, strict=True):
            for _ in range(_PLACING_STEPS):
                # An imaginary part changes its sign with the order of the antennas, as u does.
                left = 1j * seen * (wanted - own[low] + own[high])
                own += self.census.of_antennas(left, seen, np.ones(shape))[0].imag / (counts + 1)
        return places

    def _step(
        self, tables: Tables, terms: list[_Term], free: list[_Term], smoothers: list[Smoother]
    ) -> None:
        gains = self._evaluated(terms)
        above, below = self.census.of_antennas(tables.crossed, tables.power, gains)
        precision = below * abs(gains) ** 2
        pull = above * gains.conj() - precision
        for place, term in enumerate(free):
            constant = term.values.shape[1] == 1
            own = np.einsum("atgh,gh->at", precision, abs(term.basis) ** 2)
            slope = np.einsum("atgh,gh->at", pull, term.basis.conj()).real
            if term.places is not None:
                own, slope = (term.places**2 * own).sum(axis=1), (term.places * slope).sum(axis=1)
            own, slope = (x.sum(axis=1, keepdims=True) if constant else x for x in (own, slope))
            step = np.divide(slope, own, out=np.zeros_like(own), where=own > 0)
            # Weak slots must keep their whole noise, which is what averages out.
            limit = _LONGEST_STEP + 3 / np.sqrt(own.clip(1e-30))
            wanted = term.values + step.clip(-limit, limit)
            if len(smoothers) == place:
                times = self._times[:1] if constant else self._times
                near = self._coherence.get(len(free) - place)
                smoothers.append(Smoother.fitted(times, wanted, own, self._asked, near))
                self._coherence[len(free) - place] = smoothers[-1].coherence
            change = _DAMPING * (smoothers[place](wanted) - term.values)
            term.values = term.values + change
            pull = pull - precision * term.of_antennas(change)[:, :, None, None] * term.basis

    def _terms(self, gains: Gains | None) -> list[_Term]:
        """Return a flux scale, the amplitude, a shift, the phase of a delay, a phase that is the
        same at all frequencies less that, the phase between the hands, and one for each window."""
        tabulator, shape = self._tabulator, (len(self.census.antennas), len(self._times))
        ones = np.ones((len(tabulator.frequencies), tabulator.hands))
        ratio = ones * tabulator.frequencies[:, None] / self._frequency
        signs = ones * (np.array([1, -1]) if tabulator.hands > 1 else 0)
        windows = [ones * (tabulator.windows == w)[:, None] for w in self._windows]
        varying, constant = np.zeros((3, *shape)), np.zeros((1 + len(windows), shape[0], 1))
        if gains is not None:
            rows, slots = (
                gains.antennas.searchsorted(self.census.antennas),
                gains.slots(self._times),
            )
            chosen = np.ix_(rows, slots)
            tilt = gains.phase[chosen] - 2 * np.pi * self._frequency * gains.delay[chosen]
            varying[:] = np.log(gains.amplitude[chosen]), gains.phase[chosen], tilt
            constant[..., 0] = gains.hand[rows], *(gains.offsets_in(w)[rows] for w in self._windows)
        bases = ones, 1j * ratio, 1j * (1 - ratio), 1j * signs
        offsets = (1j * window * (len(windows) > 1) for window in windows)
        pairs = zip((*bases, *offsets), (*varying, *constant), strict=True)
        amplitude, phase, *others = (_Term(*pair) for pair in pairs)
        scale = self._common_part(amplitude, np.sign(abs(self._places).sum(axis=0))[None])
        return [scale, amplitude, self._common_part(phase, self._places), phase, *others]

    def _common_part(self, term: _Term, places: Vector) -> _Term:
        """Take from a term the part that follows `places` across the array, and return that.

        Executions differ a little in flux scale and position. The whole array measures that, where
        single antennas have too little signal. A gain that must be constant cannot follow it.
        """
        places = places / (np.sqrt(np.mean(places**2)) or 1) * (self._asked.interval is None)
        values = np.einsum("tia,at->it", np.linalg.pinv(places.T), term.values)
        common = _Term(term.basis * places.any(), values, places)
        term.values = term.values - common.of_antennas(values)
        return common

    def _gains(self, terms: list[_Term], power: Vector) -> Gains:
        """The mean amplitude, and the mean phase between the hands, stay as the data had them."""
        values = (term.of_antennas(term.values) for term in terms)
        scale, amplitude, shift, phase, tilt, hand, *offsets = values
        amplitude, phase = amplitude + scale, phase + shift
        precision = self.census.of_antennas(power, power, np.ones(amplitude.shape))[1]
        seen = precision > 0
        return Gains(
            self.census.antennas,
            self._times,
            self._frequency,
            amplitude=np.exp(amplitude - (amplitude[seen].mean() if seen.any() else 0)),
            phase=phase,
            delay=(phase - tilt) / (2 * np.pi * self._frequency),
            hand=hand[:, 0] - hand.mean(),
            windows=self._windows,
            offsets=np.hstack(offsets),
            error=(precision * self._tabulator.hands + 1 / max(phase.var(), 1e-12)) ** -0.5,
        )

    def _evaluated(self, terms: list[_Term]) -> NDArray[Any]:
        """Return the gains, (antennas, slots, groups, hands)."""
        return np.asarray(
            np.exp(sum(t.of_antennas(t.values)[:, :, None, None] * t.basis for t in terms))
        )

    def _products(self, terms: list[_Term]) -> NDArray[Any]:
        gains, (low, high) = self._evaluated(terms), self.census.ends
        return np.asarray(gains[low] * gains[high].conj())
