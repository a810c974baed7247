"""The power pattern of a pair of dishes, as tclean's mosaic gridder chooses it."""

import logging
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.beams.beam_cuts import SAMPLES, casa_cuts
from casa_hyperairi.casa.ms.observation import Observation
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.engine.terms.mosaic.pointing import Pattern, subbands
from casa_hyperairi.errors import DataError

log = logging.getLogger(__name__)

_ALMA = ("ALMA", "ACA")
_ALMA_APERTURES = {12: 10.7, 7: 6.25}
"""The evenly lit apertures that match ALMA's dishes, in metres."""
_ALMA_BLOCKAGE = 0.75
_KERNEL_APERTURES = 3.0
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
    usage: Mapping[Dish, int], observation: Observation, frequencies: Vector, vptable: str
) -> Callable[[Dish, Dish], Pattern]:
    """Return what gives the pattern of any two of the dishes, given how many rows each has."""
    voltages: dict[Dish, _Voltage] = {}
    for telescope in sorted({dish.telescope for dish in usage}):
        dishes = sorted((d for d in usage if d.telescope == telescope), key=lambda d: -usage[d])
        usual = replace(observation, telescope=telescope, dish_diameter=dishes[0].diameter)
        voltages |= _voltages(dishes, usual, frequencies, vptable)

    @cache
    def pattern(one: Dish, other: Dish) -> Pattern:
        aperture = min(_aperture(one), _aperture(other))

        def cut(frequency: float) -> tuple[Vector, Vector]:
            radii = np.linspace(0, _widest(aperture, frequency), SAMPLES)
            return radii, voltages[one](radii, frequency) * voltages[other](radii, frequency)

        return cut

    return pattern


def _voltages(
    dishes: Collection[Dish], usual: Observation, frequencies: Vector, vptable: str
) -> dict[Dish, _Voltage]:
    """Return the patterns of one telescope's dishes, of which `usual` names the commonest."""
    if min(dish.diameter for dish in dishes) <= 0:
        raise DataError(
            f"vis: gridder='mosaic' needs the size of every dish, but the ANTENNA table gives some "
            f"of {usual.telescope}'s a DISH_DIAMETER of 0. Correct it, or leave them out."
        )
    if vptable or usual.telescope not in (*_ALMA, "OVRO"):
        if tabulated := _from_casa(dishes, usual, frequencies, vptable):
            return tabulated
        log.warning(
            "CASA has no primary beam for %r, so each dish is taken to be evenly lit, as in "
            "tclean. If it is not, fluxes will be wrong: give its beam in vptable.",
            usual.telescope,
        )
    for dish in dishes:
        if dish.telescope in _ALMA and round(dish.diameter) not in _ALMA_APERTURES:
            log.warning(
                "The ANTENNA table gives dishes of %s a diameter of %g m. As in tclean, they get "
                "the beam of its 7 m dishes. If they are the 12 m ones, correct DISH_DIAMETER, or "
                "fluxes will be wrong.",
                *(dish.telescope, dish.diameter),
            )
    return {dish: _airy(_aperture(dish), _blockage(dish)) for dish in dishes}


def _from_casa(
    dishes: Collection[Dish], usual: Observation, frequencies: Vector, vptable: str
) -> dict[Dish, _Voltage]:
    """Return the telescope's own beam, scaled for dishes of other sizes, if CASA has one."""
    manager = load_casatools().vpmanager()
    if not (vptable or manager.getvp(usual.telescope, freq=f"{frequencies[0]}Hz")):
        return {}
    _, firsts = np.unique(subbands(frequencies, frequencies.min()), return_index=True)
    nodes = frequencies[firsts]
    step = _widest(usual.dish_diameter, nodes[0]) / (SAMPLES - 1)
    if (cuts := casa_cuts(usual, nodes, step, vptable)) is None:
        return {}
    return {d: _tabulated(nodes, cuts, step * usual.dish_diameter / d.diameter) for d in dishes}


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
