"""The output channels and what falls into them, side by side with tclean."""

import numpy as np
import pytest
from ms_factory import Source, Window, make_ms
from ms_imaging import assert_like_tclean, channels_of, dirty_of, layout_of

from casa_hyperairi.errors import ParameterError

CUBE = {"specmode": "cube"}


@pytest.fixture(scope="module")
def line_ms(tmp_path_factory):
    """A rising and a falling window as observed, of a source whose spectrum shows any mix-up."""
    windows = [Window(1.4e9, 1e6, 12, frame="TOPO"), Window(1.42e9, -1e6, 6, frame="TOPO")]
    path = tmp_path_factory.mktemp("line") / "line.ms"
    return make_ms(path, [Source(1, 12, -8, 40)], windows, noise=2.0)


@pytest.mark.parametrize(
    "parameters",
    [
        {"outframe": "BARY", "reffreq": "1.41GHz", "restfreq": "1.42GHz"},
        CUBE | {"spw": "1", "start": 1, "nchan": 4, "outframe": "TOPO"},
        CUBE | {"spw": "0", "start": 9, "width": -3, "nchan": 2, "outframe": "BARY"},
        CUBE | {"start": "1.4025GHz", "width": "2.5MHz", "nchan": 3},
        CUBE
        | {"start": "3000km/s", "width": "300km/s", "nchan": 3, "restfreq": "1.42GHz"}
        | {"veltype": "optical"},
        CUBE | {"interpolation": "nearest", "width": 2, "nchan": 3},
        {"specmode": "cubedata", "weighting": "briggs", "spw": "0:9~11,1:4~5"},
    ],
    ids=["mfs", "falling", "channels", "frequency", "velocity", "nearest", "cubedata"],
)
def test_the_axis_and_its_planes_are_tcleans(line_ms, parameters):
    assert_like_tclean(line_ms, **parameters)


def test_a_falling_axis_is_solved_in_rising_order(line_ms):
    layout = layout_of(line_ms, specmode="cube", spw="1")
    assert layout.rising == [5, 4, 3, 2, 1, 0]
    assert (layout.axis.widths < 0).all()


def test_channels_that_were_not_selected_are_not_interpolated_over(line_ms):
    sumwt = dirty_of(line_ms, specmode="cubedata", spw="0:1~3;6~7").sumwt
    assert list(sumwt > 0) == [True, True, True, False, False, True, True]


def test_mvc_with_a_plane_for_each_channel_has_the_axis_of_a_cube(line_ms):
    mvc = dirty_of(line_ms, specmode="mvc", spw="0", nchan=12)
    cube = dirty_of(line_ms, specmode="cube", spw="0", interpolation="nearest")
    np.testing.assert_allclose(mvc.frequencies, cube.frequencies, rtol=1e-11)
    np.testing.assert_allclose(mvc.image, cube.image, atol=1e-3)
    assert mvc.restfreq == pytest.approx(cube.restfreq)


def test_mvc_takes_every_visibility_once_and_leaves_no_plane_in_a_gap(tmp_path):
    windows = [Window(1.6e9, -4e6, 16), Window(1.0e9, 4e6, 16), Window(1.03e9, 2e6, 8)]
    path = make_ms(tmp_path / "a.ms", [Source(1, 0, 0, -1)], windows)
    for nchan in (-1, 2, 5):
        channels = channels_of(path, specmode="mvc", nchan=nchan, solve=True)
        assert len(channels) == (3 if nchan < 0 else nchan)
        assert sum(channel.sumwt for channel in channels) == pytest.approx(2 * 540 * 40)
        for channel in channels:
            assert channel.dirty.max() == pytest.approx(1.3e9 / channel.plane.frequency, rel=1e-3)


def test_mvc_makes_no_more_planes_than_there_are_channels(small_ms, caplog):
    axis = layout_of(small_ms, specmode="mvc", nchan=9).axis
    np.testing.assert_allclose(axis.frequencies, [1e9, 1.2e9, 1.4e9, 1.6e9])
    assert axis.linear
    assert axis.reffreq == pytest.approx(1.3e9)
    assert "nchan=9 is more than" in caplog.text


def test_mvc_honours_start_and_width(small_ms):
    ours = dirty_of(small_ms, specmode="mvc", start="1.3GHz", width="400MHz", nchan=1)
    assert ours.frequencies == pytest.approx([1.3e9])
    np.testing.assert_allclose(ours.image, dirty_of(small_ms, spw="0:1~2").image, atol=1e-5)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"specmode": "cubesource"}, "specmode='cubesource'"),
        ({"nchan": 0}, "nchan=0"),
        ({"outframe": "MOON"}, "outframe='MOON'"),
        ({"veltype": "fast"}, "veltype='fast'"),
        ({"interpolation": "cubic"}, "interpolation='cubic'"),
        ({"restfreq": "21cm"}, "restfreq='21cm'"),
        ({"reffreq": "-1GHz"}, "reffreq='-1GHz'"),
        (CUBE | {"start": "9GHz", "width": "1GHz", "nchan": 2}, "start"),
        (CUBE | {"start": "1GHz", "width": "3km/s"}, "start='1GHz', width='3km/s'"),
        (CUBE | {"start": "soon"}, "start='soon'"),
    ],
    ids=str,
)
def test_a_bad_axis_is_named(small_ms, parameters, message):
    with pytest.raises(ParameterError, match=message):
        layout_of(small_ms, **parameters)
