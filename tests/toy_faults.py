"""A small observation, the faults that data can have, and what the solver is given for them."""

import numpy as np
from toy_tracks import CELL, FREQUENCIES, observed, tracks

from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.imaging.gridding import grid_channels, spectral_axis, weighting_scheme
from casa_hyperairi.engine.imaging.observation import checked_observation
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.solver.problem import Given
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band

NOISE, SIZE = 0.01, 40
BLOB = [
    (x, y, 0.01 * np.exp(-((x + 4) ** 2 + (y + 3) ** 2) / 10))
    for x in range(-10, 3)
    for y in range(-9, 4)
]
BLOB_FLUX = sum(flux for *_, flux in BLOB)


def given_for(points=BLOB, faults=(), antennas=14, times=16, widening=1, **settings):
    """`widening` multiplies the cell and divides the baselines, so that the w-term grows."""
    uvw, first, second = tracks(antennas, times)
    uvw, time = 0.8 * uvw / widening, np.arange(len(uvw)) // (len(uvw) // times)
    points = np.multiply(points, [widening, widening, 1])
    data, rng = observed(uvw, points, 0.0, NOISE, FREQUENCIES[:2]), np.random.default_rng(2)
    if "gains" in faults:
        phases = rng.normal(0, 0.2, (times // 4, antennas)).repeat(4, axis=0)
        data *= np.exp(1j * (phases[time, first] - phases[time, second]))[:, None]
    if "antenna" in faults:
        data[(first == 3) | (second == 3)] *= -1
    if "spikes" in faults:
        data.ravel()[rng.choice(data.size, 8, replace=False)] += 1000 * NOISE
    rows = np.c_[first, second], 600.0 * time
    observation = checked_observation(uvw, FREQUENCIES[:2], data, None, *rows)
    axis, grid = spectral_axis(FREQUENCIES[:2], 2, True), Grid((SIZE, SIZE), (widening * CELL,) * 2)
    scheme = weighting_scheme("natural", 0, axis, 1)
    planes = [channel.plane for channel in grid_channels(observation, axis, grid, scheme, NOISE, 1)]
    return Given(Band(planes, grid.shape), seeded_prior(0), SolverSettings(**settings))


def seeded_prior(seed):
    return lambda band, _: build_prior(band, PriorSettings(device="cpu", seed=seed))


def on_pixels(points, size=SIZE):
    image = np.zeros((size, size), np.float32)
    for east, north, flux in points:
        image[size // 2 - east, size // 2 + north] += flux
    return image
