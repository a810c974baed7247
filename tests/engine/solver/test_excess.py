"""Errors that last along tracks are measured, however many visibilities each track has."""

import numpy as np
import pytest
from toy_errors import FIRST, SECOND, SIZE, SLOT, UVW
from toy_tracks import CELL

from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.sky import NO_POINTS, Sky
from casa_hyperairi.engine.imaging.gridding import grid_channels, spectral_axis, weighting_scheme
from casa_hyperairi.engine.imaging.observation import checked_observation
from casa_hyperairi.engine.solver.excess import excess_of, scatter_of


@pytest.mark.parametrize("channels", [4, 400])
@pytest.mark.parametrize("lasting", [0.0, 1.0])
def test_errors_of_baselines_show_in_the_excess_as_in_the_image(channels, lasting):
    rng, frequencies = np.random.default_rng(0), np.linspace(1.2e9, 1.21e9, channels)
    noise = rng.standard_normal((len(UVW), channels, 2)) @ [1, 1j] * channels**0.5
    data = noise + lasting * (rng.standard_normal((12, 12, 2)) @ [1, 1j])[FIRST, SECOND, None]
    observation = checked_observation(UVW, frequencies, data, None, np.c_[FIRST, SECOND], SLOT)
    axis, grid = spectral_axis(frequencies, 1, True), Grid((SIZE, SIZE), (CELL, CELL))
    scheme = weighting_scheme("natural", 0, axis, observation.weight_unit)
    (term,) = grid_channels(observation, axis, grid, scheme, channels**0.5, 1)
    empty = Sky(np.zeros(grid.shape, np.float32), NO_POINTS)
    shown = np.sqrt(np.mean(term.dirty**2)) / term.rms
    assert (shown > 2) == bool(lasting) and scatter_of(term.plane, empty) < 1.2
    assert excess_of(term.plane, empty) == pytest.approx(shown, rel=0.2)
