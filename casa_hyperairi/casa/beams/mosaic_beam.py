"""The primary beam of a mosaic, which depends on the weights and so is known only from its data."""

from collections.abc import Mapping
from copy import copy
from pathlib import Path

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Vector
from casa_hyperairi.casa.beams.primary_beam import PrimaryBeam
from casa_hyperairi.casa.models.model_files import plane_beside
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.engine.communicator import Communicator
from casa_hyperairi.engine.terms.mosaic.pointing import mosaic_weight, response_of
from casa_hyperairi.engine.terms.mosaic.subfields import Shares
from casa_hyperairi.errors import ParameterError

_FAINT = 1e-6
"""Gains are raised to this before their logarithm is taken."""


class MosaicBeam:
    """A PrimaryBeam for any rank and frequency. Until it learns, it is that of an earlier run."""

    known = True

    def __init__(self, layout: Layout, model: Path) -> None:
        """`model` is where that run's .model would be."""
        assert layout.mosaic is not None
        self._layout, self._mosaic, self._model = layout, layout.mosaic, model
        self._pointings = list(dict.fromkeys(r.pointing for r in layout.routes if r.pointing))
        self._shares: dict[int, list[tuple[int, float, float]]] = {}
        self._stokes, self._family = layout.stokes, {layout.stokes: self}

    def for_stokes(self, name: str) -> "MosaicBeam":
        """Return that of another Stokes parameter, whose weights may differ."""
        if name not in self._family:
            other = self._family[name] = copy(self)
            other._stokes, other._shares = name, {}
        return self._family[name]

    def learn(self, channels: Mapping[int, Shares], comm: Communicator) -> None:
        """Take up the weights of every rank's channels. Collective."""
        numbers = {pointing: number for number, pointing in enumerate(self._pointings)}
        mine = [
            (index, [(numbers[pointing], hertz, share) for pointing, hertz, share in shares])
            for index, shares in channels.items()
            if shares
        ]
        self._shares = dict(sorted(pair for theirs in comm.gather(mine) for pair in theirs))

    def weight(self, frequency: float) -> Image:
        """Return tclean's .weight: that of the nearest channel, with its beams at `frequency`."""
        if not self._shares:
            return self._stored_weight(frequency)
        centres = self._layout.axis.frequencies
        nearest = min(self._shares, key=lambda channel: abs(centres[channel] - frequency))
        beams = (
            (share, self._pointings[number].beam(own * (frequency / centres[nearest])))
            for number, own, share in self._shares[nearest]
        )
        return mosaic_weight(beams, self._layout.grid)

    def weight_moments(self, sumwt: Vector, count: int) -> Cube:
        """Return the band's means of the weight times the powers of frequency / reffreq - 1."""
        axis, moments = self._layout.axis, np.zeros((count, *self._layout.grid.shape), np.float32)
        for frequency, share in zip(axis.frequencies, sumwt / sumwt.sum(), strict=True):
            powers = share * (frequency / axis.reffreq - 1) ** np.arange(count)
            moments += powers[:, None, None] * self.weight(frequency)
        return moments

    def at(self, frequency: float) -> Image:
        return response_of(self.weight(frequency))

    def spectral_index(self, frequencies: Vector, reffreq: float) -> tuple[Image, Image]:
        """Return the index that it adds to a source's, and its least gain, or 0 below pblimit."""
        logs = np.log(frequencies / reffreq)
        levers = np.linalg.pinv(np.vander(logs, min(3, len(logs)), increasing=True))[1]
        slope = np.zeros(self._layout.grid.shape, np.float32)
        weakest = np.ones_like(slope)
        for lever, frequency in zip(levers, frequencies, strict=True):
            gain = self.at(frequency)
            slope += float(lever) * np.log(gain.clip(min=_FAINT))
            weakest = np.minimum(weakest, gain)
        return slope, weakest * (weakest > self._mosaic.pblimit)

    def _stored_weight(self, frequency: float) -> Image:
        shape = self._layout.grid.shape
        weight = plane_beside(self._model, "weight", shape, frequency, self._stokes)
        if weight is not None:
            return weight
        raise ParameterError(
            f"calcpsf=False with calcres=False needs {self._model.with_suffix('.weight')} from an "
            "earlier run of this mosaic. Set calcpsf=True."
        )


AnyBeam = PrimaryBeam | MosaicBeam
"""The primary beam of any image."""
