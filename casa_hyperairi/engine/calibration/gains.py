"""Antenna gains as a function of time, frequency and hand, and data that are corrected by them."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.engine.data.pieces import Labels, Piece
from casa_hyperairi.engine.data.visibilities import Batch
from casa_hyperairi.engine.terms.band import Band


@dataclass(frozen=True, eq=False)
class Gains:
    r"""Antenna gains. The data of a baseline are :math:`g_p g_q^*` times the sky's, with

    .. math:: g = a\, e^{i (\phi + 2 \pi \tau (\nu - \nu_0) + o \pm \delta)}

    for the first and the second hand. Data take the gain of the nearest time.
    """

    antennas: NDArray[np.int64]
    """Their numbers, rising."""
    times: Vector
    """Seconds, rising."""
    frequency: float
    r""":math:`\nu_0` in Hz."""
    amplitude: Vector
    """(antennas, times): :math:`a`."""
    phase: Vector
    r"""(antennas, times): :math:`\phi` in radians."""
    delay: Vector
    r"""(antennas, times): :math:`\tau` in seconds."""
    hand: Vector
    r"""(antennas,): :math:`\delta` in radians."""
    windows: NDArray[np.int64]
    """The spectral windows, rising."""
    offsets: Vector
    """(antennas, windows): :math:`o` in radians. It is 0 in any other window."""
    noise: float = 1.0
    """The corrected data's over that which was measured before, and which gain errors raise."""
    drift: float = 0.0
    """How far the fit had moved the sky, in radians, before it was put back."""
    error: Vector = field(default_factory=lambda: np.zeros((1, 1)))
    """(antennas, times): the standard error of :math:`\\phi`, from that time's data alone."""

    @classmethod
    def unit(cls, antennas: list[int], time: float) -> "Gains":
        """Return gains that change nothing."""
        zeros, none = np.zeros((len(antennas), 1)), np.zeros(0, np.int64)
        varying = zeros + 1, zeros, zeros
        return cls(
            np.array(antennas), np.array([time]), 1.0, *varying, zeros[:, 0], none, zeros[:, :0]
        )

    def slots(self, times: Vector) -> NDArray[np.intp]:
        return np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)

    def offsets_in(self, window: int) -> Vector:
        return np.asarray(self.offsets[:, self.windows == window].sum(axis=1))

    def of_rows(self, labels: Labels, frequencies: Vector, window: int) -> NDArray[np.complex64]:
        """Return the product of each row's gains, (rows, channels), but for the hands' phases."""
        return self._products(frequencies, *self._terms(labels, window)[:, :, None])

    def _terms(self, labels: Labels, window: int) -> Vector:
        """Return (3, rows): the amplitude, the phase and the delay of that product."""
        slots, (first, second) = self.slots(labels["time"]), self._places(labels)
        offsets = self.offsets_in(window)
        phase = self.phase[first, slots] - self.phase[second, slots]
        phase += offsets[first] - offsets[second]
        delay = self.delay[first, slots] - self.delay[second, slots]
        amplitude = self.amplitude[first, slots] * self.amplitude[second, slots]
        return np.array([amplitude, phase, delay])

    def _products(
        self, frequencies: Vector, amplitude: Vector, phase: Vector, delay: Vector
    ) -> NDArray[np.complex64]:
        angles = (phase + 2 * np.pi * delay * (frequencies - self.frequency)).astype("f")
        return np.asarray(amplitude.astype("f") * (np.cos(angles) + 1j * np.sin(angles)))

    def _of_piece(self, piece: Piece) -> NDArray[np.complex64]:
        terms = map(piece.of_rows, self._terms(piece.labels(), piece.window))
        return self._products(piece.exact_frequencies(), *terms)

    def of_hands(self, labels: Labels, signs: tuple[int, int] = (1, 1)) -> NDArray[np.float32]:
        """Return each row's further phase in a correlation. The first hand's sign is 1."""
        first, second = self._places(labels)
        return np.asarray(signs[0] * self.hand[first] - signs[1] * self.hand[second], np.float32)

    def drawn_errors(self, rng: np.random.Generator) -> Callable[[Labels], NDArray[Any]]:
        """Return what gives each row's relative error, for one draw of the gains' errors."""
        phase, amplitude = self.error * rng.standard_normal((2, *self.phase.shape))
        errors = 1j * phase + amplitude * (np.ptp(self.amplitude) > 0)

        def of_rows(labels: Labels) -> NDArray[Any]:
            slots, (first, second) = self.slots(labels["time"]), self._places(labels)
            return np.asarray(errors[first, slots] + errors[second, slots].conj())

        return of_rows

    def applied(self, band: Band) -> Band:
        """Return a band of Stokes I, or of one hand, with its data corrected. Collective."""
        return band.viewed(
            lambda term, _, n: term.with_noise(self.noise).with_data(
                lambda _, b: self._corrected(b), n
            )
        )

    def _corrected(self, batch: Batch) -> NDArray[Any]:
        known = batch.extras.get("known", 0)
        data = batch.data + known
        if "split" in batch.extras:
            angles = batch.of_rows(self.of_hands)
            data = data * np.cos(angles) - 1j * np.sin(angles) * batch.extras["split"]
        return np.asarray(data / batch.of_pieces(self._of_piece) - known)

    def _places(self, labels: Labels) -> list[NDArray[np.intp]]:
        last = len(self.antennas) - 1
        return [
            self.antennas.searchsorted(labels[end]).clip(max=last) for end in ("first", "second")
        ]

    def about(self, references: dict[int, Mask]) -> "Gains":
        """Return the same products of gains, with no phase on each reference antenna.

        With each goes the group of antennas that it is the reference of. The phase between the
        hands stays, since it turns the polarisation.
        """
        arrays = {name: getattr(self, name).copy() for name in ("phase", "delay", "offsets")}
        for antenna, group in references.items():
            for array in arrays.values():
                array[group] -= array[self.antennas.searchsorted(antenna)]
        return replace(self, **arrays)

    def stored(self) -> dict[str, Any]:
        return {
            entry.name: np.asarray(getattr(self, entry.name)).tolist() for entry in fields(self)
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Gains":
        values: dict[str, Any] = {name: np.array(value)[()] for name, value in stored.items()}
        return cls(**values)
