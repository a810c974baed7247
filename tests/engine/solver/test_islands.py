"""Islands of the model that the data do not detect are cleared, and the others are kept."""

from dataclasses import replace

import numpy as np
import pytest
from toy_band import RMS, StandIn, toy_plane, with_data

from casa_hyperairi.engine.measurement.band import Band
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.solver.data_term import DataTerm
from casa_hyperairi.engine.solver.loop import solve
from casa_hyperairi.engine.solver.safeguards.islands import MatchedFilter
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.stopwatch import Stopwatch

SHAPE = (64, 64)
BRIGHT, FAINT, FALSE, BROAD = (10, 10), (50, 12), (12, 50), np.s_[36:56, 36:56]


def without_noise(plane, sky):
    return with_data(plane, plane.operator.apply(sky))


@pytest.fixture(scope="module")
def islands():
    sky = np.zeros(SHAPE, np.float32)
    sky[BRIGHT], sky[FAINT], sky[BROAD] = 100 * RMS, 2.5 * RMS, 0.1 * RMS
    band = Band([without_noise(toy_plane(k, SHAPE), sky) for k in range(5)], SHAPE)
    model = np.array([sky] * band.size)
    model[:, *FALSE] = 2 * RMS
    return MatchedFilter(band, DataTerm(band, Stopwatch()), model, band.rms)


def test_the_band_keeps_a_source_that_no_single_plane_detects(islands):
    assert np.argwhere(islands.false_in_band()).tolist() == [list(FALSE)]


def test_a_plane_keeps_broad_emission_that_is_faint_in_every_beam(islands):
    assert np.argwhere(islands.false_in_plane(0)).tolist() == [list(FALSE), list(FAINT)]


def test_an_empty_model_has_no_islands(islands):
    assert not replace(islands, model=0 * islands.model).false_in_band().any()


@pytest.mark.parametrize(
    ("checked_by", "kept"),
    [(None, [BRIGHT, FAINT, FALSE]), ("band", [BRIGHT, FAINT]), ("plane", [BRIGHT])],
)
def test_a_run_clears_them_once_annealing_has_ended(islands, checked_by, kept):
    prior = StandIn(lambda noisy, context: context.model, checked_by=checked_by)
    model = solve(
        islands.band, prior, SolverSettings(without={"points"}), start=islands.model
    ).model
    assert [point for point in (BRIGHT, FAINT, FALSE) if model[0][point] > 0] == kept


@pytest.mark.parametrize(
    ("settings", "checked_by"),
    [({}, "band"), ({"continuum": False}, "plane"), ({"deconvolver": "airi"}, "plane")],
)
def test_only_a_continuum_is_judged_by_the_whole_band(islands, settings, checked_by):
    assert build_prior(islands.band, PriorSettings(**settings)).schedule.checked_by == checked_by
