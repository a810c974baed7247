"""Visibilities as plain arrays, from a small array of antennas and a direct Fourier sum."""

import numpy as np

from casa_hyperairi.engine.data.pieces import Collected, Piece, Tally, labelled

SIZE, CELL, NOISE = 32, 1.5e-5, 0.02
FREQUENCIES = np.array([1.0e9, 1.2e9, 1.4e9])


def tracks(antennas=10, times=24):
    """Return uvw in metres, and the two antennas of each row."""
    places = np.random.default_rng(0).normal(0, 900, (antennas, 3))
    first, second = np.triu_indices(antennas, 1)
    x, y, z = (places[first] - places[second]).T
    turned = np.outer(np.exp(1j * np.linspace(-0.8, 0.8, times)), x + 1j * y)
    tilted = (turned.real + 1j * z) * np.exp(0.7j)
    uvw = np.stack([turned.imag, tilted.imag, tilted.real], axis=-1).reshape(-1, 3)
    return uvw, np.tile(first, times), np.tile(second, times)


def observed(uvw, points, alpha=0.0, noise=NOISE, frequencies=FREQUENCIES):
    """Return (rows, channels) for points of (pixels east, pixels north, Jy at 1.2 GHz)."""
    east, north, flux = np.transpose(points) * [[CELL], [CELL], [1]]
    paths = uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
    sky = np.exp(2j * np.pi * paths[:, None] * frequencies[:, None] / 299792458.0) @ flux
    draws = np.random.default_rng(1).normal(0, 1, (2, *sky.shape))
    return sky * (frequencies / 1.2e9) ** alpha + noise * (draws[0] + 1j * draws[1])


def collected(store, uvw, frequencies, data, sigma, baselines=100):
    """Return (rows, channels) as a reader collects them. Neighbouring rows share a baseline."""
    data, weight = data.astype(np.complex64), np.full(data.shape, sigma**-2, np.float32)
    which, time = np.divmod(np.arange(len(uvw)), len(uvw) // baselines)
    first, second = (antenna[which] for antenna in np.tril_indices(baselines, -1))
    rows = store.put(uvw), store.put(labelled(time, first, second))
    piece = Piece(*rows, frequencies, store.put(data), store.put(weight), data.size, 1)
    result = Collected()
    result.tally = Tally.of(frequencies, data, weight)
    result.extend([piece], 1.0)
    return result
