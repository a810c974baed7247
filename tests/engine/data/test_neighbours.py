"""The noise of visibilities without antenna numbers, under a sky a hundred times as strong."""

import numpy as np
import pytest
from toy_tracks import CELL, FREQUENCIES, NOISE, SIZE, observed, tracks

from casa_hyperairi.engine.data.neighbours import NeighbourProbe
from casa_hyperairi.engine.image.grid import Grid

SKY = [(12, -9, 2.0), (-13.5, 4, 1.0), (2, 14, 1.0)]
ONE = FREQUENCIES[-1:]
UVW, FIRST, SECOND = tracks(12, 40)
DATA = observed(UVW, SKY, frequencies=ONE)


def measured(uvw, data, weight=None):
    """Return the noise of a weight of 1, over the true one."""
    probe = NeighbourProbe(uvw, Grid((SIZE, SIZE), (CELL, CELL)), ONE[0])
    scale, sure = probe.scale(data, np.ones(data.shape) if weight is None else weight)
    assert sure
    return np.sqrt(scale) / NOISE


def test_rows_in_any_order():
    order = np.random.default_rng(0).permutation(len(UVW))
    assert measured(UVW[order], DATA[order]) == pytest.approx(1, abs=0.05)


def test_unequal_weights_and_flags():
    rng = np.random.default_rng(0)
    weight = 10 ** rng.uniform(-2, 2, DATA.shape)
    data = observed(UVW, SKY, noise=NOISE / np.sqrt(weight), frequencies=ONE)
    weight[rng.random(DATA.shape) < 0.3] = 0
    assert measured(UVW, data, weight) == pytest.approx(1, abs=0.07)


def test_gain_errors_and_a_source_outside_are_not_noise():
    gains = np.exp(np.random.default_rng(0).normal(0, 0.1, (12, 2)) @ [1, 1j])
    sky = observed(UVW, [*SKY, (40, 30, 2.0)], noise=0, frequencies=ONE)
    data = sky * (gains[FIRST] * gains[SECOND].conj())[:, None]
    data += observed(UVW, [(0, 0, 0)], frequencies=ONE)
    assert measured(UVW, data) == pytest.approx(1, abs=0.15)


def test_random_points_that_lie_close_enough():
    uvw = np.random.default_rng(0).normal(0, 1500, (3000, 3))
    assert measured(uvw, observed(uvw, SKY, frequencies=ONE)) == pytest.approx(1, abs=0.07)


def test_a_sparse_snapshot_is_measured_across_its_channels():
    uvw = np.random.default_rng(0).uniform(-9000, 9000, (300, 3))
    data = observed(uvw, SKY, frequencies=ONE + 1e6 * np.arange(8))
    assert measured(uvw, data) == pytest.approx(1, abs=0.1)


def test_mirror_images_are_not_independent_data():
    doubled = np.concatenate([UVW, -UVW]), np.concatenate([DATA, DATA.conj()])
    assert measured(*doubled) == pytest.approx(np.sqrt(2), rel=0.05)
