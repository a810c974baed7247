"""Data that a run leaves out, although the MeasurementSet does not flag them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from casa_hyperairi.arrays import Mask
from casa_hyperairi.engine.data.pieces import Labels
from casa_hyperairi.engine.data.visibilities import Batch


class Span(NamedTuple):
    """The rows of a baseline, of an antenna or of the whole array between two times, inclusive."""

    antennas: tuple[int, ...]
    """Two, one or none."""
    start: float
    stop: float

    def holds(self, labels: Labels) -> Mask:
        held = (labels["time"] >= self.start) & (labels["time"] <= self.stop)
        for antenna in self.antennas:
            held &= (labels["first"] == antenna) | (labels["second"] == antenna)
        return np.asarray(held)


@dataclass(frozen=True)
class Flags:
    """The same on every rank. Dictionaries are keyed by the index of a plane."""

    spans: tuple[Span, ...] = ()
    channels: dict[int, list[float]] = field(default_factory=dict)
    """Frequencies in Hz."""
    samples: dict[int, list[int]] = field(default_factory=dict)
    """Serial numbers."""

    def __bool__(self) -> bool:
        return bool(self.spans or self.channels or self.samples)

    def keeps(self, plane: int, batch: Batch) -> Mask:
        """Tell which visibilities of a batch are not flagged."""
        kept = batch.of_rows(self.keeps_rows)
        if plane in self.channels:
            kept = kept & ~np.isin(batch.frequencies(), self.channels[plane])
        if plane in self.samples:
            kept = kept & ~np.isin(batch.serials(), self.samples[plane])
        return kept

    def keeps_rows(self, labels: Labels) -> Mask:
        kept = np.ones(len(labels), bool)
        for span in self.spans:
            kept &= ~span.holds(labels)
        return kept

    def of_part(self, part: int, parts: int) -> "Flags":
        """Return those of one of several Stokes parameters whose planes are interleaved."""
        channels = {k // parts: x for k, x in self.channels.items() if k % parts == part}
        samples = {k // parts: x for k, x in self.samples.items() if k % parts == part}
        return Flags(self.spans, channels, samples)

    def stored(self) -> dict[str, Any]:
        channels, samples = list(self.channels.items()), list(self.samples.items())
        return {"spans": self.spans, "channels": channels, "samples": samples}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Flags":
        spans = tuple(Span(tuple(antennas), *times) for antennas, *times in stored["spans"])
        return cls(spans, dict(stored["channels"]), dict(stored["samples"]))
