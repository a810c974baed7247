"""The short cuts of large images give what the long way gives."""

import numpy as np
import pytest
from toy_tracks import CELL, FREQUENCIES, NOISE, observed, tracks

from casa_hyperairi.engine import reconstruct
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED, Operator
from casa_hyperairi.engine.terms import channel, convolution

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


def test_a_wide_field_comes_out_the_same_with_the_rough_convolution_alone(monkeypatch):
    """The image is 7 degrees wide, and has points at its very edges."""
    places = [(-196.6, 20.3), (197.2, 25.0), (3.5, -150.4), (-90.0, 170.7)]
    data = observed(UVW / 20, [(20 * x, 20 * y, 1.0) for x, y in places])

    def run():
        options = {"imsize": 400, "cell": 20 * CELL, "nchan": 2, "sigma": NOISE, "nthreads": 1}
        return reconstruct(UVW / 20, FREQUENCIES, data, **options)

    exact = run()
    monkeypatch.setattr(channel, "ROUGH_FROM", 100)
    monkeypatch.setattr(convolution, "KEPT", 80)
    rough = run()
    assert not rough.warnings and not np.array_equal(rough.noise, exact.noise)
    np.testing.assert_allclose(rough.component_fluxes, np.ones((2, 4)), rtol=0.01)
    assert abs(rough.image - exact.image).max() < 3 * exact.rms.max()
