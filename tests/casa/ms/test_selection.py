"""Selection of rows, channels, columns and correlations, side by side with tclean."""

import numpy as np
import pytest
from ms_factory import Source, Window, add_column, edit_column, make_ms, open_table, set_cells
from ms_imaging import assert_like_tclean, dirty_of

from casa_hyperairi.errors import DataError, ParameterError


@pytest.fixture(scope="module")
def varied_ms(tmp_path_factory):
    """Two fields as two scans, two windows, two observations and two intents."""
    path = make_ms(
        tmp_path_factory.mktemp("varied") / "varied.ms",
        windows=[Window(1e9, 5e7, 6), Window(1.6e9, -5e7, 3)],
        fields=[(180.0, 40.0), (180.002, 40.001)],
        noise=0.3,
    )
    for name in ("OBSERVATION", "STATE"):
        with open_table(path / name, write=True) as table:
            table.copyrows(str(path / name), 0, -1, 1)
            if name == "STATE":
                table.putcell("OBS_MODE", 0, "CALIBRATE_PHASE#ON_SOURCE")
                table.putcell("OBS_MODE", 1, "OBSERVE_TARGET#ON_SOURCE")
    with open_table(path, write=True) as table:
        moment = np.unique(table.getcol("TIME"), return_inverse=True)[1]
        table.putcol("OBSERVATION_ID", moment // 2 % 2)
        table.putcol("STATE_ID", moment % 2)
    add_column(path, "CORRECTED_DATA", like="DATA", change=lambda data: 3 * data.conj())
    return path


@pytest.mark.parametrize(
    "parameters",
    [
        {"field": "target1", "spw": "0:1~2;4~5,1:0", "datacolumn": "data"},
        {"scan": "1", "antenna": "!A03;!A01&A02", "uvrange": "1~15klambda"},
        {"observation": "1", "intent": "*TARGET*", "spw": "<1.3GHz", "uvrange": ">300m"},
        {"timerange": "06:00:00~10:00:00", "antenna": "1,7", "spw": "*:1.02~1.57GHz"},
    ],
    ids=lambda parameters: " ".join(parameters),
)
def test_selection_is_tcleans(varied_ms, parameters):
    ours, _ = assert_like_tclean(varied_ms, **parameters)
    assert ours.sumwt < dirty_of(varied_ms).sumwt / 2


def test_a_step_in_a_range_of_channels_is_taken(varied_ms):
    stepped, listed = (dirty_of(varied_ms, spw=spw) for spw in ("0:0~5^2", "0:0;2;4"))
    np.testing.assert_array_equal(stepped.image, listed.image)


def test_each_measurement_set_of_a_list_has_its_own_selection(varied_ms, small_ms):
    chosen = {"field": ["1", ""], "spw": ["1", "0:2~3"], "antenna": ["", "!9"]}
    assert_like_tclean([varied_ms, small_ms], weighting="briggs", **chosen)


@pytest.mark.parametrize(
    "parameters",
    [
        {"field": "nowhere"},
        {"field": "7"},
        {"spw": "5"},
        {"spw": "0:~~"},
        {"scan": "9"},
        {"uvrange": ">900km"},
        {"antenna": "A99"},
        {"intent": "NONE*"},
        {"observation": "4"},
        {"timerange": "1999/01/01/00:00:00~1999/01/02/00:00:00"},
        {"field": '0" || TRUE || "'},
        {"field": "0", "scan": "2"},
        {"datacolumn": "model"},
        {"stokes": "IQU"},
    ],
    ids=str,
)
def test_a_selection_of_nothing_is_named(varied_ms, parameters):
    with pytest.raises(ParameterError, match=f"{next(iter(parameters))}="):
        dirty_of(varied_ms, **parameters)


@pytest.fixture(scope="module")
def polarised_ms(tmp_path_factory):
    """RR is twice LL and weighs more. RL is flagged in channel 0, and RR in channel 1."""
    folder = tmp_path_factory.mktemp("polarised")
    path = make_ms(folder / "p.ms", [Source(1, 6, 4)], [Window(correlations="RR RL LR LL")])
    edit_column(path, "DATA", lambda data: data * np.array([2, 1, 1, 1])[:, None, None] + 1e-6)
    set_cells(path, "WEIGHT", 0, 3.0)
    set_cells(path, "FLAG", ([1, 0], [0, 1]), True)
    set_cells(path, "FLAG_ROW", slice(0, 100), True)
    return path


@pytest.mark.parametrize(("stokes", "flux"), [("I", 1.5), ("pseudoI", 10 / 7), ("LL", 1.0)])
def test_hands_and_their_flags_are_combined_as_in_tclean(polarised_ms, stokes, flux):
    ours, _ = assert_like_tclean(polarised_ms, stokes=stokes, weighting="briggs", robust=2.0)
    assert ours.image.max() == pytest.approx(flux, rel=2e-3)


def test_a_hand_that_was_not_observed_is_named(polarised_ms):
    with pytest.raises(DataError, match=r"has no XX correlations.*hold only LL LR RL RR"):
        dirty_of(polarised_ms, stokes="XX")
