"""Gains are solved with the sky, and only where hidden baselines bear them out."""

import math

import numpy as np
import pytest
from toy_errors import (
    ANTENNAS,
    FIRST,
    FLUX,
    SECOND,
    SLOT,
    SLOTS,
    image,
    sound,
    stray_flux,
    through,
    wander,
    warning_with,
)

from casa_hyperairi.engine.calibration.settings import SelfCal, interval_of
from casa_hyperairi.engine.calibration.smoothing import Smoother
from casa_hyperairi.errors import ParameterError

GAINS = np.exp(wander(2, 0.05) + 1j * wander(1, 0.5))


def test_phases_and_amplitudes_are_found_despite_wild_samples():
    data = through(GAINS, sound())
    data.flat[::601] += 5
    result = image(data, selfcal="auto")
    assert result.residual_rms[0] < 1.3 * result.rms[0]
    assert result.flux[0] == pytest.approx(FLUX, rel=0.03) and stray_flux(result) < 0.01
    assert np.log(result.gains.amplitude).mean() == pytest.approx(0, abs=1e-9)
    found = through(result.gains.amplitude * np.exp(1j * result.gains.phase), 1)
    assert np.std(found / through(GAINS, 1)) < 0.1 * np.std(through(GAINS, 1))
    peak = np.unravel_index(result.image[0].argmax(), result.image[0].shape)
    assert peak == (24 - 3, 24 - 3)


def test_phases_alone_over_the_interval_that_is_asked_for():
    gains = image(through(GAINS, sound()), selfcal="p", solint="3min").gains
    assert (gains.amplitude == 1).all()
    # Only the move that puts the sky back in its place differs within an interval.
    steps = abs(np.diff(gains.phase)).mean(axis=0)
    assert steps[np.arange(SLOTS - 1) % 3 != 2].max() < 0.1 * steps[2::3].min()


def test_the_order_of_a_rows_antennas_does_not_matter():
    from toy_errors import FREQUENCIES, UVW, reconstruct
    from toy_tracks import CELL

    data, turned = through(GAINS, sound()), (FIRST + SLOT) % 2 == 1
    pairs = np.where(turned, [SECOND, FIRST], [FIRST, SECOND]).T
    uvw, data = (np.where(turned[:, None], b, a) for a, b in ((UVW, -UVW), (data, data.conj())))
    given = {"antennas": pairs, "times": SLOT, "selfcal": "auto", "nchan": 1, "nthreads": 1}
    result = reconstruct(uvw, FREQUENCIES, data, imsize=48, cell=CELL, **given)
    assert result.residual_rms[0] < 1.3 * result.rms[0]


@pytest.mark.parametrize("sky", [[(0, 0, 0.0)], [(3, -2, 0.002)], [(3, -2, 0.5)]])
def test_noise_and_sound_data_are_left_as_they_are(sky):
    result = image(sound(sky), selfcal="ap")
    assert result.gains is None and warning_with(result, "changed nothing")
    np.testing.assert_array_equal(result.model, image(sound(sky)).model)


def test_a_weak_antenna_is_averaged_longer_and_one_without_signal_stays_at_zero():
    times, true = np.arange(300.0), np.sin(np.arange(300) / 15 + np.arange(ANTENNAS)[:, None])
    precision = np.r_[1e4, 1.0, 0.0, np.full(ANTENNAS - 3, 30.0)][:, None] * np.ones(300)
    noise = np.random.default_rng(0).standard_normal(true.shape) / np.sqrt(precision.clip(1e-9))
    smooth = Smoother.fitted(times, true + noise, precision, SelfCal())(true + noise)
    errors = (smooth - true).std(axis=1)
    assert errors[0] < 0.01 and errors[1] < 0.3 and not smooth[2].any()


def test_solint_is_read_as_gaincal_reads_it():
    words = ["auto", "int", "inf", "-1", "60s", "1.5min", " 2 h", 30]
    assert list(map(interval_of, words)) == [None, 0, math.inf, math.inf, 60, 90, 7200, 30]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"solint": "soon"}, "solint='soon'"),
        ({"antennas": None, "times": None}, "needs antennas and times"),
        ({"times": None}, "go together"),
        ({"weights": np.tile(((FIRST == 0) & (SECOND == 1))[:, None], 4)}, "3 antennas"),
    ],
)
def test_impossible_requests_are_refused(changes, words):
    with pytest.raises(ParameterError, match=words):
        image(sound(), selfcal="auto", **changes)
