"""What a denoiser is told of the array."""

import numpy as np
import pytest
from toy_band import toy_band

from casa_hyperairi.engine.priors.learned.denoiser import band_sampling, sidelobe_power


def test_the_sidelobe_power_of_a_gaussian_is_half_of_its_area():
    x, y = np.indices((90, 70))
    psf = np.exp(-((x - 20) ** 2 + (y - 40) ** 2) / 8)
    assert sidelobe_power(np.float32(3 * psf), (20, 40)) == pytest.approx(psf.sum() / 2, rel=1e-4)


def test_each_plane_has_its_own_sampling_unless_planes_are_tied():
    band = toy_band((0, 5))
    low, high = band_sampling(band, tied=False)
    assert low.norm == band.planes[0].operator.norm
    assert low.sidelobes > 1.3 * high.sidelobes
    assert band_sampling(band, tied=True) == [high, high]
