"""A mosaic's channel on arrays, against direct sums through Gaussian beams."""

import numpy as np
import pytest
from toy_tracks import collected

from casa_hyperairi.engine.data.store import Store
from casa_hyperairi.engine.data.weighting import Scheme
from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.engine.terms.interferometer import Imaging
from casa_hyperairi.engine.terms.mosaic.channel import MosaicChannel
from casa_hyperairi.engine.terms.mosaic.pointing import Pointing
from casa_hyperairi.engine.terms.mosaic.subfields import weigh_together

CELL = 1e-4
GRID = Grid((96, 64), (CELL, CELL))
FREQUENCIES = np.array([1.0e9, 1.1e9, 1.3e9])
AIMS = np.array([[-22.0, 4.0], [0.0, -6.0], [21.0, 3.0]]) * CELL
PIXEL = (60, 35)


def gaussian(radii, frequency):
    return np.exp2(-((radii * frequency / 1e9 / (13 * CELL)) ** 2))


def pattern(frequency):
    radii = np.linspace(0, 60 * CELL, 2000)
    return radii, gaussian(radii, frequency)


def observe(position=PIXEL, aims=AIMS, sigmas=(1e-3, 1e-3, 1e-3), nthreads=1):
    """Return the channel of noiseless data of a point of 1 Jy, which claim these noise levels."""
    rng, store, pointings = np.random.default_rng(0), Store(), []
    east, north = (48 - position[0]) * CELL, (position[1] - 32) * CELL
    towards = [east, north, np.sqrt(1 - east**2 - north**2) - 1]
    for aim, sigma in zip(aims, sigmas, strict=True):
        uvw = rng.normal(0, 250, (300, 3)).clip(-900, 900)
        gain = gaussian(np.hypot(east - aim[0], north - aim[1]), FREQUENCIES)
        turns = np.outer(uvw @ towards, FREQUENCIES / LIGHT_SPEED)
        data = (gain * np.exp(2j * np.pi * turns)).astype(np.complex64)
        pointings.append((Pointing(*aim, pattern), collected(store, uvw, FREQUENCIES, data, sigma)))
    subfields = weigh_together(pointings, GRID, Scheme("briggs"), store)
    return MosaicChannel(0, subfields, Imaging(GRID), 0.2, nthreads)


@pytest.fixture(scope="module")
def channel():
    return observe()


def test_the_sky_times_the_response_leaves_no_residual(channel):
    model = np.zeros(GRID.shape, np.float32)
    model[PIXEL] = channel.plane.operator.response[PIXEL]
    assert 0.3 < model[PIXEL] < 0.95
    assert channel.dirty[PIXEL] == pytest.approx(model[PIXEL], rel=1e-4)
    assert np.abs(channel.residual(model)).max() < 1e-3
    sample = channel.sample(model, 500)
    np.testing.assert_allclose(sample.model, sample.data, atol=0.005)


def test_a_point_between_pixels_is_seen_through_each_beam():
    position = np.array([[60.4, 34.7]])
    channel, empty = observe(position[0]), np.zeros(GRID.shape, np.float32)
    corners = channel.plane.operator.response[60:62, 34:36]
    points = Points(position, np.array([[0.6, 0.4] @ corners @ [0.3, 0.7]]))
    assert np.abs(channel.residual(empty, 1, points)).max() < 2e-3


def test_convolution_is_symmetric_bounded_and_near_the_exact_operator(channel):
    operator, rng = channel.plane.operator, np.random.default_rng(1)
    x, y = (rng.random((2, *GRID.shape)) ** 30 * operator.observed).astype(np.float32)
    assert (operator.apply(x) * y).sum() == pytest.approx((operator.apply(y) * x).sum(), rel=1e-4)
    exact = channel.dirty - channel.residual(x)
    assert np.linalg.norm(operator.apply(x) - exact) < 0.1 * np.linalg.norm(exact)
    for _ in range(60):
        x = operator.apply(x / np.linalg.norm(x))
    assert 0.9 * operator.norm < np.linalg.norm(x) < operator.norm


def test_the_noise_map_is_that_of_noise_images():
    channel, rng = observe(sigmas=(1e-3, 1e-3, 3e-3)), np.random.default_rng(2)
    operator = channel.plane.operator
    images = np.array([channel.noise_image(rng) for _ in range(4)])
    assert not images[:, ~operator.observed & (operator.response < 0.2)].any()
    scaled = images / np.where(operator.observed, operator.noise_map, np.nan) / channel.rms
    for half in (scaled[:, :48], scaled[:, 48:]):
        assert np.nanstd(half) == pytest.approx(1, abs=0.1)


def test_the_psf_is_taken_where_there_are_data_if_the_centre_has_none():
    psf = observe(aims=np.array([[-36.0, 0], [36, 0], [36, 9]]) * CELL).psf
    assert psf[GRID.reference_pixel] == 1
    assert np.abs(psf).max() < 1.01


def test_threads_change_no_bit(channel):
    threaded = observe(nthreads=3)
    np.testing.assert_array_equal(threaded.dirty, channel.dirty)
    assert threaded.plane.noise == channel.plane.noise
