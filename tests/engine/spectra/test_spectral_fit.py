"""Spectral index, curvature and intensity from cubes whose spectra are known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toy_band import SHAPE, toy_band, toy_plane

from casa_hyperairi.engine.priors.learned.inputs import pull
from casa_hyperairi.engine.spectra.maps import band_intensity, spectral_maps
from casa_hyperairi.engine.terms.band import Band

BAND = toy_band((0, 1, 3, 4, 7))
REFFREQ = 1.25e9


def cube_of(band, intensity, alpha, beta):
    t = np.log(band.frequencies / REFFREQ)[:, None, None]
    return (np.broadcast_to(intensity, SHAPE) * np.exp((alpha + beta * t) * t)).astype(np.float32)


def maps_of(band, cube, noise=1e-5):
    return spectral_maps(band, cube, np.full(band.size, noise), REFFREQ)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.floats(-4, 4), st.floats(-0.5, 0.5))
def test_falling_and_rising_curved_spectra_are_recovered(alpha, beta):
    maps = maps_of(BAND, cube_of(BAND, 2.0, alpha, beta))
    np.testing.assert_allclose(maps.alpha, alpha, atol=0.01)
    np.testing.assert_allclose(maps.beta, beta, atol=0.02)
    np.testing.assert_allclose(maps.intensity, 2.0, rtol=2e-3)
    assert maps.valid.all()


def test_neighbouring_sources_keep_their_own_indices_and_empty_sky_is_masked():
    intensity, alpha = np.zeros(SHAPE), np.zeros(SHAPE)
    intensity[6, 10], alpha[6, 10] = 1.0, -1.0
    intensity[13, 10], alpha[13, 10] = 0.01, 3.0
    maps = maps_of(BAND, cube_of(BAND, intensity, alpha, 0.0))
    np.testing.assert_allclose(maps.alpha[[6, 13], 10], [-1, 3], atol=0.05)
    assert maps.valid[[6, 13], 10].all()
    assert not maps.valid[:, :6].any()


def test_the_error_grows_as_the_source_fades():
    errors = [maps_of(BAND, cube_of(BAND, level, -0.7, 0.0)).alpha_error for level in (1, 1e-4)]
    assert (errors[0] > 0).all()
    assert (3 * errors[0] < errors[1]).all()


def test_two_planes_give_a_slope_and_one_gives_none():
    two, one = toy_band((0, 4)), toy_band((2,))
    maps = maps_of(two, cube_of(two, 1.0, 2.5, 0.0))
    np.testing.assert_allclose(maps.alpha, 2.5, atol=0.01)
    assert not maps.beta.any()
    assert not maps_of(one, cube_of(one, 1.0, 2.5, 0.0)).valid.any()


def test_planes_at_only_two_frequencies_give_no_curvature():
    twin = replace(toy_plane(1), frequency=1e9)
    band = Band([toy_plane(0), twin, toy_plane(4)], SHAPE)
    maps = maps_of(band, cube_of(band, 1.0, -1.0, 0.0))
    np.testing.assert_allclose(maps.alpha, -1, atol=0.01)
    np.testing.assert_allclose(maps.beta, 0, atol=0.01)


def test_band_intensity_follows_a_signed_line():
    t = np.log(BAND.frequencies / REFFREQ)[:, None, None]
    cube = np.broadcast_to(-0.3 + 2 * t, (BAND.size, *SHAPE)).astype(np.float32)
    np.testing.assert_allclose(band_intensity(BAND, cube, REFFREQ), -0.3, atol=1e-5)


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(0.1, 10), min_size=10, max_size=10))
def test_the_window_keeps_its_spectrum_and_is_firmly_non_expansive(numbers):
    spectrum, noise = np.array(numbers[:5]), np.array(numbers[5:])

    def window(planes):
        sides = np.array([0, 0, 1, 2, 3]), np.array([1, 2, 3, 4, 4])
        pulls = [
            pull(planes, planes[s], spectrum / spectrum[s], noise[s] / noise, 1e3) for s in sides
        ]
        return sum(pulls, planes)

    np.testing.assert_allclose(window(spectrum), spectrum)
    matrix = np.array([window(unit * noise) / noise for unit in np.eye(5)])
    assert np.linalg.norm(2 * matrix - np.eye(5), 2) == pytest.approx(1)


def test_the_error_is_larger_where_the_index_changes_fast():
    stripes = 0.3 * np.sin(np.indices(SHAPE)[0])
    smooth, rough = (maps_of(BAND, cube_of(BAND, 0.1, a, 0.0)) for a in (-0.7, stripes - 0.7))
    assert (rough.alpha_error > 3 * smooth.alpha_error).all()


def test_a_negative_source_has_the_spectrum_of_its_magnitude():
    intensity, alpha = np.zeros(SHAPE), np.zeros(SHAPE)
    intensity[6, 10], alpha[6, 10] = 1.0, -1.0
    intensity[13, 10], alpha[13, 10] = -0.5, 2.0
    maps, negated = (maps_of(BAND, cube_of(BAND, s * intensity, alpha, 0.0)) for s in (1, -1))
    np.testing.assert_allclose(maps.alpha[[6, 13], 10], [-1, 2], atol=0.05)
    np.testing.assert_allclose(maps.intensity[[6, 13], 10], [1, -0.5], rtol=0.01)
    assert maps.valid[[6, 13], 10].all()
    np.testing.assert_array_equal(negated.intensity, -maps.intensity)
    for name in ("alpha", "alpha_error", "beta", "valid"):
        np.testing.assert_array_equal(getattr(negated, name), getattr(maps, name))
