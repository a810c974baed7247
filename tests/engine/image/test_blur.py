import numpy as np
import pytest
from scipy import ndimage

from casa_hyperairi.engine.image.blur import (
    blur,
    blurred_noise,
    blurred_variance,
    quick_blur,
    without_ringing,
)


def test_each_image_of_a_stack_is_blurred_alone_and_flux_leaves_only_by_open_edges():
    stack = np.zeros((2, 20, 31), np.float32)
    stack[0, 0, 15] = 1
    assert blur(stack, 2.0).dtype == np.float32
    assert not blur(stack, 2.0)[1].any()
    assert blur(stack, 2.0).sum() == pytest.approx(0.6, abs=0.01)
    assert blur(stack, 2.0, mirror=True).sum() == pytest.approx(1)


@pytest.mark.parametrize("sigma", [0.3, 1.1, 4.0])
def test_noise_and_variance_follow_from_the_square_of_the_kernel(sigma):
    point = np.zeros((41, 40))
    point[20, 20] = 1
    kernel = blur(point, sigma)
    assert blurred_noise(sigma) == pytest.approx(np.sqrt(np.square(kernel).sum()))
    np.testing.assert_allclose(blurred_variance(point, sigma), kernel**2, atol=1e-12)


@pytest.mark.parametrize("shape", [(5, 9), (64, 65), (2, 150, 131)])
@pytest.mark.parametrize("sigma", [0.1, 2.3, 40.0])
def test_blurs_are_scipys_to_their_edges(shape, sigma):
    means = images = np.random.default_rng(0).standard_normal(shape, np.float32)
    for mirror, mode in ((False, "constant"), (True, "reflect")):
        widths = sigma, sigma / 2
        expected = ndimage.gaussian_filter(images, widths, mode=mode, truncate=3, axes=(-2, -1))
        np.testing.assert_allclose(blur(images, widths, mirror=mirror), expected, atol=1e-6)
    for _ in range(3):
        means = ndimage.uniform_filter(means, 2 * round(sigma) + 1, mode="constant", axes=(-2, -1))
    np.testing.assert_allclose(quick_blur(images, sigma), means, atol=1e-6)


def test_the_faint_swings_of_a_fitted_core_are_calmed_and_its_peak_is_not():
    model = np.zeros((61, 61), np.float32)
    model[23:38, 23:38] = np.random.default_rng(0).normal(0, 1e-4, (15, 15))
    model[30, 30] = 1
    plain, calm = without_ringing(model), without_ringing(model, calm=2.5)
    assert plain.min() < 3 * calm.min() <= 0
    assert (calm.max(), calm.sum()) == pytest.approx((plain.max(), plain.sum()), rel=1e-3)
