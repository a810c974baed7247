"""The power pattern of a pair of dishes, as tclean's mosaic gridder chooses it."""

import logging
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.beams.beam_cuts import (
    SAMPLES,
    telescope_cuts,
    vptable_for,
    warn_of_unknown_beam,
)
from casa_hyperairi.casa.beams.pointings import sizes_differ
from casa_hyperairi.casa.ms.observation import Observation
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.engine.terms.mosaic.pointing import Pattern, subbands
from casa_hyperairi.errors import DataError

log = logging.getLogger(__name__)

_ALMA = ("ALMA", "ACA")
_ALMA_APERTURES = {12: 10.7, 7: 6.25}
"""The evenly lit apertures that match ALMA's dishes, in metres."""
_ALMA_BLOCKAGE = 0.75
"""The subreflector's diameter in metres. Other dishes get it in proportion to ALMA's 12 m."""
_ALWAYS_AIRY = (*_ALMA, "OVRO")
"""tclean's mosaics give these Airy disks by dish size, though CASA has a beam for each."""
_KERNEL_APERTURES = 3.0
"""How many apertures the kernels of tclean's mosaic gridder span."""
_WIDEST = 4.0
"""Patterns are drawn out to this many times the wavelength over the diameter."""

_Voltage = Callable[[Vector, float], Vector]
"""Returns the voltage gain at some radii in radians and a frequency in Hz."""


@dataclass(frozen=True, order=True)
class Dish:
    telescope: str
    diameter: float
    """Metres."""


def pair_patterns(
    dishes: Collection[Dish], observations: Sequence[Observation], frequencies: Vector, vptable: str
) -> Callable[[Dish, Dish], Pattern]:
    """Return what gives the pattern of any two of the dishes."""
    voltages: dict[Dish, _Voltage] = {}
    for telescope in sorted({dish.telescope for dish in dishes}):
        own = sorted(dish for dish in dishes if dish.telescope == telescope)
        observation = _pooled([o for o in observations if o.telescope == telescope])
        voltages |= _voltages(own, observation, frequencies, vptable_for(telescope, vptable))

    @cache
    def pattern(one: Dish, other: Dish) -> Pattern:
        aperture = min(_aperture(one), _aperture(other))

        def cut(frequency: float) -> tuple[Vector, Vector]:
            radii = np.linspace(0, _widest(aperture, frequency), SAMPLES)
            return radii, voltages[one](radii, frequency) * voltages[other](radii, frequency)

        return cut

    return pattern


def _pooled(observations: Sequence[Observation]) -> Observation:
    """Return one telescope's observations as one, so that their order does not matter."""
    return replace(
        observations[0],
        all_diameters=np.concatenate([o.all_diameters for o in observations]),
        lowest_frequency=min(o.lowest_frequency for o in observations),
    )


def _voltages(
    dishes: Sequence[Dish], observation: Observation, frequencies: Vector, vptable: str
) -> dict[Dish, _Voltage]:
    """Return the patterns of one telescope's dishes, which are in order of rising size."""
    telescope = observation.telescope
    if dishes[0].diameter <= 0:
        raise DataError(
            f"vis: gridder='mosaic' needs the size of every dish, but the ANTENNA table gives some "
            f"of {telescope}'s a DISH_DIAMETER of 0. Correct it, or leave them out."
        )
    if vptable or telescope not in _ALWAYS_AIRY:
        diameter = _size_of_vptable(dishes) if vptable else _commonest(observation.all_diameters)
        observation = replace(observation, dish_diameter=diameter)
        if scaled := _scaled_beams(dishes, observation, frequencies, vptable):
            return scaled
        warn_of_unknown_beam(telescope)
    for dish in dishes:
        if dish.telescope in _ALMA and round(dish.diameter) not in _ALMA_APERTURES:
            log.warning(
                "The ANTENNA table gives dishes of %s a diameter of %g m. As in tclean, they get "
                "the beam of its 7 m dishes. If they are the 12 m ones, correct DISH_DIAMETER, or "
                "fluxes will be wrong.",
                *(dish.telescope, dish.diameter),
            )
    return {dish: _airy(_aperture(dish), _blockage(dish)) for dish in dishes}


def _size_of_vptable(dishes: Sequence[Dish]) -> float:
    """Return the diameter that a pattern is taken to be for, since vptable does not say."""
    smallest, largest = dishes[0], dishes[-1]
    if sizes_differ(smallest.diameter, largest.diameter):
        log.warning(
            "vptable has one pattern for %s, whose dishes are of %g to %g m. It is taken to be "
            "that of the largest, and is widened in proportion for the others.",
            *(largest.telescope, smallest.diameter, largest.diameter),
        )
    return largest.diameter


def _commonest(diameters: Vector) -> float:
    """Return the size that most antennas have. Of two such, it is the larger."""
    sizes, counts = np.unique(diameters[diameters > 0], return_counts=True)
    return float(sizes[counts == counts.max()][-1])


def _scaled_beams(
    dishes: Sequence[Dish], observation: Observation, frequencies: Vector, vptable: str
) -> dict[Dish, _Voltage]:
    """Return the telescope's beam, if it is known, scaled from the observation's size of dish."""
    _, firsts = np.unique(subbands(frequencies, frequencies.min()), return_index=True)
    nodes, diameter = frequencies[firsts], observation.dish_diameter
    step = _widest(diameter, nodes[0]) / (SAMPLES - 1)
    if (cuts := telescope_cuts(observation, nodes, step, vptable)) is None:
        return {}
    return {dish: _tabulated(nodes, cuts, step * diameter / dish.diameter) for dish in dishes}


def _aperture(dish: Dish) -> float:
    if dish.telescope in _ALMA:
        return _ALMA_APERTURES.get(round(dish.diameter), _ALMA_APERTURES[7])
    return dish.diameter


def _blockage(dish: Dish) -> float:
    return _ALMA_BLOCKAGE if dish.telescope in _ALMA else dish.diameter * _ALMA_BLOCKAGE / 12


def _widest(aperture: float, frequency: float) -> float:
    return min(_WIDEST * LIGHT_SPEED / frequency / aperture, math.pi / 2)


def _airy(aperture: float, blockage: float) -> _Voltage:
    """Return CASA's Airy disk as tclean's gridder applies it.

    CASA's blockage is a narrow dip at the centre. The gridder's kernels span only a few apertures,
    which leaves a wider and much shallower one: 0.2% of the voltage for ALMA's 7 m dishes.
    """
    from scipy.special import j1

    dip = (_KERNEL_APERTURES * (blockage / aperture) ** 2) ** 2

    def voltage(radii: Vector, frequency: float) -> Vector:
        x = np.maximum(np.pi * aperture * frequency / LIGHT_SPEED * radii, 1e-9)
        narrow = _KERNEL_APERTURES * x
        return np.asarray(2 * (j1(x) / x - dip * j1(narrow) / narrow) / (1 - dip))

    return voltage


def _tabulated(nodes: Vector, cuts: Vector, step: float) -> _Voltage:
    def voltage(radii: Vector, frequency: float) -> Vector:
        nearest = np.abs(nodes - frequency).argmin()
        places = radii * (frequency / nodes[nearest] / step)
        power = np.interp(places, np.arange(SAMPLES), cuts[nearest], right=0)
        return np.asarray(np.sqrt(power.clip(min=0)))

    return voltage
