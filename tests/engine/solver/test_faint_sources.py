"""Faint points end as points, and faint blobs as blobs."""

import numpy as np
import pytest
from scipy import ndimage
from test_focus import SHAPE, run
from toy_band import RMS

from casa_hyperairi.report.scores import snr

POINTS = np.zeros(SHAPE, np.float32)
POINTS[30:200:40, 30:180:40] = 7 * RMS


def test_faint_points_are_sharp():
    assert snr(run([POINTS] * 2).whole(), np.array([POINTS] * 2)) > 10


def test_a_source_as_wide_as_the_beam_does_not_stay_a_point():
    sky = ndimage.gaussian_filter(2 * POINTS, 1.4)
    model = run([sky] * 2).whole()
    assert np.square(model).sum() == pytest.approx(2 * np.square(sky).sum(), rel=0.35)
    assert model.sum() == pytest.approx(2 * sky.sum(), rel=0.1)
