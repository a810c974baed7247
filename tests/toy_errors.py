"""A core with a faint halo, seen by twelve antennas, and the errors that real data have."""

import numpy as np
from scipy import ndimage
from toy_tracks import CELL, NOISE, observed, tracks

from casa_hyperairi.engine import reconstruct

ANTENNAS, SLOTS, SIZE = 12, 30, 48
FREQUENCIES = np.array([1.15e9, 1.2e9, 1.25e9, 1.3e9])
UVW, FIRST, SECOND = tracks(ANTENNAS, SLOTS)
SLOT = np.arange(len(UVW)) // (len(UVW) // SLOTS)
SKY = [(3.3, -2.6, 0.5), *((-6 + k, 5 - k / 2, 0.02) for k in range(5))]
FLUX = 0.6
RMS = NOISE / np.sqrt(len(UVW) * len(FREQUENCIES))


def sound(sky=SKY, noise=NOISE):
    return observed(UVW, sky, 0.0, noise, FREQUENCIES)


def wander(seed, size):
    """Return (antennas, slots) of this rms, which stay alike over about five slots."""
    draws = np.random.default_rng(seed).standard_normal((ANTENNAS, SLOTS))
    smooth = ndimage.gaussian_filter1d(draws, 2.0, mode="wrap")
    return size * smooth / smooth.std()


def through(gains, data):
    return data * (gains[FIRST, SLOT] * gains[SECOND, SLOT].conj())[:, None]


def image(data, **changes):
    labels = {"antennas": np.column_stack([FIRST, SECOND]), "times": 60.0 * SLOT}
    options = {"imsize": SIZE, "cell": CELL, "nchan": 1, "nthreads": 1, "weighting": "briggs"}
    return reconstruct(UVW, FREQUENCIES, data, **labels | options | {"sigma": NOISE} | changes)


def stray_flux(result):
    """Return the model's flux that is more than six pixels from every source."""
    x, y = np.indices((SIZE, SIZE)) - SIZE // 2
    near = np.any([np.hypot(x + east, y - north) <= 6 for east, north, _ in SKY], axis=0)
    return abs(result.model[0][~near]).sum()


def warning_with(result, words):
    return next((text for text in result.warnings if words in text), "")
