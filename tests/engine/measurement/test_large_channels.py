"""The short cuts of large images give what the long way gives."""

import numpy as np
import pytest
from toy_tracks import CELL, FREQUENCIES, observed, tracks

from casa_hyperairi.engine import reconstruct
from casa_hyperairi.engine.measurement import channel, convolution
from casa_hyperairi.engine.measurement.grid import Grid
from casa_hyperairi.engine.measurement.operator import LIGHT_SPEED, Operator

UVW = tracks(antennas=16, times=20)[0]


@pytest.mark.parametrize("shape", [(96, 80), (95, 81)])
@pytest.mark.parametrize(
    "lit", [np.s_[30:32, 50:52], np.s_[40:70, 30:45], np.s_[:20, 60:], np.s_[70:, :9]]
)
def test_a_model_is_predicted_from_its_lit_part(shape, lit, monkeypatch):
    monkeypatch.setattr(channel, "_LARGE", 100)
    operator, uvw = Operator(Grid(shape, (30 * CELL, 40 * CELL)), 1e-7), UVW / 8
    model = np.zeros(shape, np.float32)
    model[lit] = np.random.default_rng(0).random(model[lit].shape)
    expected = operator.predict(model, uvw, np.array([LIGHT_SPEED]))[:, 0]
    got = channel._predict_pixels(operator, model, uvw)
    np.testing.assert_allclose(got, expected, atol=1e-5 * model.sum())


def test_the_rough_convolution_gives_the_same_noise_level(monkeypatch):
    def noise():
        data, options = observed(UVW, [(3, 4, 0.01)]), {"weighting": "briggs", "robust": 0.0}
        return reconstruct(UVW, FREQUENCIES, data, imsize=160, cell=CELL, niter=1, **options).noise

    exact = noise()
    monkeypatch.setattr(convolution, "ROUGH_FROM", 100)
    monkeypatch.setattr(convolution, "KEPT", 80)
    assert not np.array_equal(noise(), exact)
    np.testing.assert_allclose(noise(), exact, rtol=0.1)
