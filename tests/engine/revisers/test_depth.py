"""Hidden baselines keep a model from fitting errors with false emission."""

import numpy as np
import pytest
from toy_errors import FIRST, FLUX, SECOND, image, sound, stray_flux, through, wander
from toy_tracks import NOISE


@pytest.fixture(scope="module")
def spoilt():
    return through(np.exp(1j * wander(1, 0.4)), sound())


def test_gain_errors_do_not_fill_the_field(spoilt):
    chosen = image(spoilt)
    assert stray_flux(chosen) < 0.1 * FLUX
    depth = chosen.depth
    assert depth["basis"] == "hidden" and depth["level"][0] in depth["tried"]
    assert f"{depth['hidden']} baselines were hidden" in depth["reason"]


def test_nor_do_they_with_a_prior_that_cannot_tell_them_from_sky(spoilt):
    shrink = {"denoiser": lambda noisy, sigma: noisy - sigma}
    chosen, thermal = (image(spoilt, **shrink, without=w) for w in ([], "noise_floor"))
    assert stray_flux(chosen) < 0.1 * FLUX and stray_flux(chosen) < stray_flux(thermal) / 3


def test_errors_that_do_not_last_need_no_level_far_above_theirs(spoilt):
    independent, lasting = (image(data).depth for data in (sound(noise=3 * NOISE), spoilt))
    assert 1 <= independent["tried"][0] / independent["excess"] < 2.6
    assert lasting["tried"][0] / lasting["excess"] > 3


def test_a_sky_that_is_slow_to_fit_is_not_taken_for_errors():
    x, y = np.mgrid[-12:13, -12:13].reshape(2, -1)
    cloud = sound(np.c_[x, y, np.exp(-(x * x + y * y) / 72)])
    assert image(cloud).depth["basis"] == "thermal"


def test_a_line_raises_the_level_of_its_own_planes_alone(spoilt):
    data = np.where(np.arange(4) == 1, spoilt, sound([(0, 0, 0.0)]))
    level = image(data, nchan=4, continuum=False).depth["level"]
    assert level[1] > 2 and level[0] == level[2] == level[3] == 1


def test_five_antennas_have_no_baseline_to_spare(spoilt):
    weights = np.tile((np.maximum(FIRST, SECOND) < 5)[:, None], 4)
    depth = image(spoilt, weights=weights).depth
    assert depth["basis"] == "residual" and depth["level"][0] > 1
