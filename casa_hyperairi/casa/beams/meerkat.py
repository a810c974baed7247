"""MeerKAT's primary beam, which CASA lacks, from the holography in SARAO's katbeam."""

import logging

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.ms.observation import Observation

log = logging.getLogger(__name__)

_UHF_BAND, _L_BAND = (544e6, 1088e6), (856e6, 1712e6)
"""The ranges of the two receivers that were measured, in Hz."""
_EDGE_SLACK = 1.01
"""A channel may lie this factor outside its band, by its width and the Doppler shift."""
_ANGLES = 8
"""Directions in which the beam is averaged. Its ellipticity and squint need no more."""


def is_meerkat(telescope: str) -> bool:
    return telescope.strip().upper() == "MEERKAT"


def meerkat_cuts(observation: Observation, frequencies: Vector, radii: Vector) -> Vector:
    """Return the Stokes I gain (frequencies, radii), averaged over the beam's turning on the sky.

    Beyond the measured frequencies, the nearest measured beam is scaled with the wavelength.
    """
    from katbeam import JimBeam

    log.info("Taking MeerKAT's primary beam from katbeam.")
    if frequencies.max() > _EDGE_SLACK * _L_BAND[1]:
        log.warning(
            "MeerKAT's beam is measured only in the UHF and L bands, so above 1.712 GHz the L "
            "band's is scaled with the wavelength. For accurate fluxes give the beam in vptable."
        )
    uhf, l_band = JimBeam("MKAT-AA-UHF-JIM-2020"), JimBeam("MKAT-AA-L-JIM-2020")
    # The bands overlap, and there the two receivers' beams differ in width by up to 4%.
    has_uhf = _EDGE_SLACK * observation.lowest_frequency < _L_BAND[0]
    angles = np.linspace(0, 2 * np.pi, _ANGLES, endpoint=False)[:, None]
    cuts = np.empty((len(frequencies), len(radii)))
    for cut, frequency in zip(cuts, frequencies, strict=True):
        beam = uhf if has_uhf and frequency < _EDGE_SLACK * _UHF_BAND[1] else l_band
        measured_mhz = np.clip(frequency / 1e6, beam.freqMHzlist[0], beam.freqMHzlist[-1])
        degrees = np.degrees(radii) * frequency / 1e6 / measured_mhz
        gains = beam.I(degrees * np.cos(angles), degrees * np.sin(angles), measured_mhz)
        cut[:] = gains.mean(axis=0)
    return np.asarray(cuts / cuts[:, :1])
