"""The compiled wavelet transform, against PyWavelets."""

import numpy as np
import pytest
import pywt

from casa_hyperairi.engine.priors.sara import wavelet
from casa_hyperairi.engine.priors.sara.wavelet import Wavelet, daubechies_filter

pytestmark = pytest.mark.filterwarnings("ignore:Level value")
SHAPES = [(1, 1), (2, 7), (37, 50), (64, 64), (301, 130)]


def noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape).astype(np.float32)


def analysed(wavelet, image, nthreads=1):
    coefficients = np.zeros(wavelet.size, np.float32)
    wavelet.analyse(image, coefficients, nthreads)
    return coefficients


def synthesised(wavelet, coefficients, shape, nthreads=1):
    image = np.zeros(shape, np.float32)
    wavelet.synthesise(coefficients, image, nthreads)
    return image


@pytest.mark.parametrize("order", range(1, 9))
def test_filters_are_daubechies(order):
    assert daubechies_filter(order) == pytest.approx(pywt.Wavelet(f"db{order}").dec_lo, abs=1e-10)


@pytest.mark.parametrize("order", range(1, 9))
@pytest.mark.parametrize("shape", SHAPES)
def test_analysis_equals_pywavelets_and_synthesis_undoes_it(order, shape):
    image, wavelet = noise(*shape), Wavelet(order, shape, 4)
    smooth, *levels = pywt.wavedec2(image.astype(float), f"db{order}", "zero", 4)
    bands = [band for level in reversed(levels) for band in level] + [smooth]
    coefficients = analysed(wavelet, image)
    np.testing.assert_allclose(coefficients, np.concatenate(bands, axis=None), atol=5e-6)
    np.testing.assert_allclose(synthesised(wavelet, coefficients, shape), image, atol=5e-6)


@pytest.mark.parametrize("order", [1, 4, 7])
@pytest.mark.parametrize("shape", SHAPES)
def test_synthesis_is_the_adjoint(order, shape):
    wavelet = Wavelet(order, shape, 4)
    image, coefficients = noise(*shape), noise(wavelet.size)
    forward = np.sum(analysed(wavelet, image) * coefficients, dtype=float)
    backward = np.sum(synthesised(wavelet, coefficients, shape) * image, dtype=float)
    assert forward == pytest.approx(backward, abs=2e-6 * np.sqrt(wavelet.size))


def test_threads_within_one_image_change_nothing():
    shape = (901, 850)
    image, wavelet = noise(*shape), Wavelet(5, shape, 4)
    coefficients = analysed(wavelet, image)
    assert np.array_equal(analysed(wavelet, image, 3), coefficients)
    alone = synthesised(wavelet, coefficients, shape)
    assert np.array_equal(synthesised(wavelet, coefficients, shape, 3), alone)


def test_code_with_no_place_for_its_cache_still_compiles():
    scope = {}
    exec(compile("def double(x): return 2 * x", "/no/such/folder/kernel.py", "exec"), scope)
    assert wavelet.compiled(scope["double"])(21) == 42
