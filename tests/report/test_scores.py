import math

import numpy as np
import pytest

from casa_hyperairi.errors import ParameterError
from casa_hyperairi.report.scores import log_snr, rdr, score, snr, spectral_snr

FREQUENCIES = np.array([1.0e9, 1.2e9, 1.7e9])


def power_law(alpha):
    intensity = np.random.default_rng(0).uniform(0.5, 1, (6, 5))
    return intensity * (FREQUENCIES[:, None, None] / 1e9) ** alpha


def test_a_tenth_of_error_is_20_db():
    truth = power_law(-1)
    assert snr(1.1 * truth, truth) == pytest.approx(20)
    assert snr(truth, truth) == math.inf


def test_log_snr_follows_the_papers_transform():
    truth, estimate = np.array([2.0, 0.02, 0.0]), np.array([2.0, 0.0, -1.0])
    expected = 20 * math.log10(math.hypot(math.log(101), math.log(2)) / math.log(2))
    assert log_snr(estimate, truth, 100) == pytest.approx(expected)


def test_spectral_snr_sees_slopes_and_not_brightness():
    assert spectral_snr(3 * power_law(-2.2), power_law(-2), FREQUENCIES, 1e3) == pytest.approx(20)


def test_spectral_snr_leaves_out_pixels_that_are_faint_in_any_true_plane():
    truth, estimate = power_law(-2), power_law(-2.2)
    truth[2, 0, 0], estimate[:, 0, 0] = 1e-3, [5, 0, 1]
    assert spectral_snr(estimate, truth, FREQUENCIES, 1e3) == pytest.approx(20)


def test_an_empty_estimate_has_no_slope_and_scores_nothing():
    truth = power_law(-1)
    scores = score(np.zeros_like(truth), truth, FREQUENCIES, 1e3)
    assert scores == pytest.approx({"snr": 0, "logsnr": 0, "ssnr": 0, "flux": 0}, abs=1e-9)


def test_scores_that_are_undefined_are_nan():
    truth = power_law(-1)
    assert np.isnan(list(score(truth, np.zeros_like(truth), FREQUENCIES, 1e3).values())).all()
    assert math.isnan(spectral_snr(truth[:1], truth[:1], FREQUENCIES[:1], 1e3))


def test_rdr():
    assert rdr(np.array([0.3, -0.4]), np.array([6.0, 8.0])) == pytest.approx(0.05)


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(ParameterError, match="shape"):
        snr(power_law(0)[:1], power_law(0))
