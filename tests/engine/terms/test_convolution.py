"""The short cuts of the PSF convolution."""

import numpy as np
import pytest
from scipy import signal

from casa_hyperairi.engine.terms import convolution
from casa_hyperairi.engine.terms.convolution import PsfConvolution, RoughConvolution

SHAPE = (61, 50)


@pytest.fixture
def psf():
    weights = np.random.default_rng(0).random((2 * SHAPE[0], SHAPE[1] + 1)) ** 8
    psf = np.fft.fftshift(np.fft.irfft2(weights))
    return (psf / psf.max()).astype(np.float32)


def direct(psf, model):
    return signal.fftconvolve(psf[1:, 1:], model, "valid")


def test_compact_models_anywhere_are_convolved_exactly(psf, monkeypatch):
    monkeypatch.setattr(convolution, "_LARGE", 8)
    rng, convolve = np.random.default_rng(1), PsfConvolution(psf, SHAPE)
    for x, y in [(0, 0), (55, 44), (0, 44), (28, 20), (55, 44), (0, 0)]:
        model = np.zeros(SHAPE, np.float32)
        model[x : x + 6, y : y + 6] = rng.random((6, 6))
        np.testing.assert_allclose(convolve(model), direct(psf, model), atol=1e-5)
    assert len(convolve._boxes) == 2


def test_a_part_of_the_image_is_convolved_exactly(psf):
    model, part = np.zeros(SHAPE, np.float32), np.s_[20:52, 30:47]
    model[part] = np.random.default_rng(1).random((32, 17))
    got = PsfConvolution(psf, SHAPE).within((32, 17))(model[part])
    np.testing.assert_allclose(got, direct(psf, model)[part], atol=1e-5)


def test_the_rough_convolution_has_the_tapered_psf_and_no_negative_mode(psf):
    rough, point = RoughConvolution(psf, SHAPE), np.zeros(SHAPE, np.float32)
    point[30, 25] = 1
    x, y = np.ogrid[-30:31, -25:25]
    # The autocorrelation of half a sine across the image, on 100 steps a pixel.
    tapers = (
        np.array([w[100 * abs(k) :] @ w[: 100 * (n - abs(k))] for k in lags.ravel()]) / (w @ w)
        for lags, n in zip((x, y), SHAPE, strict=True)
        for w in [np.sin(np.pi * (np.arange(100 * n) + 0.5) / (100 * n))]
    )
    expected = direct(psf, point) * np.outer(*tapers)
    np.testing.assert_allclose(rough(point), expected, atol=1e-5)
    assert rough.transfer.min() > 0


def test_strips_give_the_same_convolution(psf, monkeypatch):
    monkeypatch.setattr(convolution, "_LARGE", 8)
    monkeypatch.setattr(convolution, "_STRIP", 7)
    model = np.random.default_rng(1).random(SHAPE, np.float32)
    one, two = (PsfConvolution(psf, SHAPE)(model, threads) for threads in (1, 2))
    np.testing.assert_allclose(one, direct(psf, model), atol=1e-5)
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize("reach", [5, 30])
def test_the_psf_is_read_back(psf, reach, monkeypatch):
    monkeypatch.setattr(convolution, "ROUGH_FROM", 40)
    monkeypatch.setattr(convolution, "KEPT", 12)
    expected = psf[61 - reach : 62 + reach, 50 - reach : 51 + reach]
    np.testing.assert_allclose(PsfConvolution(psf, SHAPE).psf(reach), expected, atol=1e-6)


def test_the_rough_convolution_of_a_part_is_that_part_of_it(psf):
    rough, part = RoughConvolution(psf, SHAPE), np.s_[20:52, 30:47]
    model = np.zeros(SHAPE, np.float32)
    model[part] = np.random.default_rng(1).random((32, 17))
    np.testing.assert_allclose(rough.within((32, 17))(model[part]), rough(model)[part], atol=1e-5)
