"""Stokes parameters from the correlations of either kind of feed."""

import numpy as np
import pytest
from ms_factory import Window, set_cells
from ms_imaging import layout_of
from polarised_ms import CIRCULAR, POINTS, make_polarised_ms

from casa_hyperairi import DataError
from casa_hyperairi.casa.ms.planes import read_planes

ONE = POINTS[:1]
PIXEL = (26, 20)


def channels(vis, stokes):
    layout = layout_of(vis, stokes=stokes, gridder="wgridder")
    return {
        name: read_planes(layout.for_stokes(name), [0]).channels[0] for name in layout.stokes_axis
    }


@pytest.mark.parametrize("names", [CIRCULAR, "XX YY XY YX", "LL LR RL RR"])
def test_any_order_of_correlations_gives_the_sky_and_its_noise(tmp_path, names):
    window = Window(1.3e9, nchan=1, correlations=names)
    vis = make_polarised_ms(tmp_path / "a.ms", ONE, [window], noise=0.01)
    found = channels(vis, "IQUV").values()
    expected = ONE[0].shares(window.frequencies)[:, 0]
    np.testing.assert_allclose([channel.dirty[PIXEL] for channel in found], expected, atol=2e-3)
    np.testing.assert_allclose([channel.rms for channel in found], 0.01 / 1080**0.5, rtol=0.15)


def test_cross_hands_of_zero_are_data_but_nan_is_not(tmp_path):
    vis = make_polarised_ms(tmp_path / "a.ms", POINTS[1:], [Window(nchan=1, correlations=CIRCULAR)])
    set_cells(vis, "DATA", np.s_[1, :, :10], np.nan)
    set_cells(vis, "DATA", np.s_[:, :, 10:40], 0)
    found = channels(vis, "IQUV")
    assert [channel.sumwt for channel in found.values()] == [510, 500, 500, 510]
    assert all(not found[name].dirty.any() and found[name].rms > 0 for name in "QUV")


def test_each_parameter_takes_the_windows_that_hold_it(tmp_path):
    windows = [Window(nchan=1), Window(1.5e9, nchan=1, correlations=CIRCULAR)]
    vis = make_polarised_ms(tmp_path / "a.ms", ONE, windows)
    assert [channel.sumwt for channel in channels(vis, "IQUV").values()] == [1080, 540, 540, 1080]
    with pytest.raises(DataError, match=r"RL and LR.*stokes='IQUV'.*only LL RR"):
        layout_of(vis, stokes="IQUV", spw="0")
