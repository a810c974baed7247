"""How a band is split into planes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from casa_hyperairi.engine.data.binning import split_band


def band(*windows):
    """Return the channels of windows given as (first centre, width, count) in MHz."""
    frequencies = np.concatenate([start + width * np.arange(n) for start, width, n in windows])
    return 1e6 * frequencies, 1e6 * np.concatenate([[width] * n for _, width, n in windows])


def channels_per_plane(channels, count=None):
    return np.histogram(channels[0], split_band(*channels, count).borders)[0].tolist()


def test_a_band_without_gaps_is_cut_into_equal_parts():
    bins = split_band(*band((1000.5, 1, 1000)), 10)
    np.testing.assert_allclose(bins.frequencies, 1.05e9 + 1e8 * np.arange(10))
    np.testing.assert_allclose(bins.widths, 1e8)


def test_planes_of_few_channels_are_labelled_with_their_mean():
    bins = split_band(*band((1000, 100, 8)), 3)
    np.testing.assert_allclose(bins.frequencies, [1.1e9, 1.35e9, 1.6e9])


def test_evenly_spaced_windows_are_shared_evenly():
    windows = band(*((2000 + 128 * n, 2, 56) for n in range(16)))
    assert channels_per_plane(windows, 4) == [224] * 4
    assert channels_per_plane(windows, 32) == [28] * 32


def test_channels_that_a_doppler_shift_has_parted_stay_together():
    assert channels_per_plane(band((1000, 100, 4), (1000.1, 100, 4))) == [2] * 4


@pytest.mark.parametrize(
    ("windows", "planes"),
    [
        ([(1000, 20, 36)], 36),
        ([(1000, 1, 1024)], 12),
        ([(200, 1, 4000)], 16),
        ([(8304, 32, 8)], 3),
        ([(1412, 0.024, 63)], 1),
        ([(1400, 1, 64), (5000, 2, 64)], 3),
        ([(1400, 1, 1)], 1),
    ],
)
def test_the_number_of_planes_follows_the_band(windows, planes):
    assert len(split_band(*band(*windows)).frequencies) == planes


WINDOW = st.tuples(
    st.integers(900, 3000), st.sampled_from([-20, -1, 0.1, 3, 50]), st.integers(1, 30)
)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(WINDOW, min_size=1, max_size=5), st.none() | st.integers(1, 40))
def test_every_channel_has_a_plane_and_every_plane_a_channel(windows, count):
    channels = band(*windows)
    bins, counts = split_band(*channels, count), channels_per_plane(channels, count)
    assert min(counts) > 0
    assert sum(counts) == len(channels[0])
    assert (np.diff(bins.frequencies) > 0).all()
    most = len(split_band(*channels, 10**6).frequencies)
    assert count is None or len(counts) == min(count, most)
