"""The parts of a single dish's term."""

import numpy as np
import pytest
from scipy import ndimage
from toy_faults import SIZE, given_for

from casa_hyperairi.engine.terms.dish.cells import Cells
from casa_hyperairi.engine.terms.dish.dish_map import DishMap, map_noise
from casa_hyperairi.engine.terms.dish.scale import flux_scale
from casa_hyperairi.engine.terms.dish.term import DishTerm

CELLS, SIGMA = Cells((SIZE, SIZE), (2.0, 2.0)), 5 / 2.3548


def dish_of(gain):
    noise = np.random.default_rng(0).normal(0, 1e-4, CELLS.shape)
    return DishTerm(DishMap(CELLS, noise, noise < 1, CELLS.gaussian(SIGMA), 1e-4), gain)


def test_a_point_is_seen_as_the_beam_with_its_true_flux():
    model, gain = np.zeros((SIZE, SIZE), np.float32), np.full((SIZE, SIZE), 0.5, np.float32)
    model[13, 25] = 1
    x, y = np.meshgrid(*CELLS.axes, indexing="ij")
    beam = np.exp(-((x - 13) ** 2 + (y - 25) ** 2) / 8 / SIGMA**2) / (2 * np.pi * SIGMA**2)
    np.testing.assert_allclose(dish_of(gain).observe(model), 2 * beam, atol=1e-4 * beam.max())


def test_the_joint_operator_is_symmetric_and_within_its_norm():
    gain = np.float32(np.linspace(0.1, 1, SIZE)[:, None] * np.ones(SIZE))
    alone = given_for().band.planes[0]
    joint = dish_of(gain).added_to(alone).operator
    first, second = np.random.default_rng(1).random((2, SIZE, SIZE), np.float32)
    assert np.sum(first * joint.apply(second)) == pytest.approx(
        np.sum(second * joint.apply(first)), rel=1e-4
    )
    assert joint.apply(first).sum() > 1.1 * alone.operator.apply(first).sum()
    for _ in range(60):
        first = joint.apply(first / np.linalg.norm(first))
    assert 0.8 * joint.norm < np.linalg.norm(first) < joint.norm


@pytest.mark.parametrize("smoothing", [0, 1])
def test_the_noise_is_measured_beside_bright_sky_even_if_gridding_has_smoothed_it(smoothing):
    x, y = np.indices((120, 120)) - 60
    sky = 500 * np.exp(-(x**2 + y**2) / 200)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(sky.shape), smoothing)
    assert map_noise(sky + noise, sky < np.inf, 8) == pytest.approx(1, rel=0.15)


def test_planes_without_signal_do_not_lower_the_factor_and_a_continuum_gives_its_index():
    cube = flux_scale(np.array([0.9, 0.1, 0.92]), np.array([0.01, 0.2, 0.01]), np.zeros(3), None)
    assert cube.applied == pytest.approx(0.91, abs=0.002) and cube.alpha is None
    detunings = np.array([-0.1, 0, 0.1])
    band = flux_scale(1.1 * np.exp(2 * detunings), np.full(3, 0.01), detunings, 1.0)
    assert (band.applied, band.fitted, band.alpha) == pytest.approx((1, 1.1, 2))
