"""Faint points start as points, and faint blobs end as blobs."""

import numpy as np
import pytest
from scipy import ndimage
from test_focus import SHAPE, run
from toy_band import RMS

from casa_hyperairi.report.scores import snr

POINTS = np.zeros(SHAPE, np.float32)
POINTS[30:200:40, 30:180:40] = 7 * RMS


def test_faint_points_are_sharp_after_a_few_iterations():
    seeded, plain = (run([POINTS] * 2, niter=8, without=frozenset(w)) for w in ([], ["seeds"]))
    assert "seeds" in seeded.acted
    sharp, blurred = (snr(s.whole(), np.array([POINTS] * 2)) for s in (seeded, plain))
    assert sharp > blurred + 1


def test_a_source_as_wide_as_the_beam_does_not_stay_a_point():
    sky = ndimage.gaussian_filter(2 * POINTS, 1.4)
    model = run([sky] * 2).whole()
    assert np.square(model).sum() == pytest.approx(2 * np.square(sky).sum(), rel=0.35)
    assert model.sum() == pytest.approx(2 * sky.sum(), rel=0.1)
