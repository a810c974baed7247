from dataclasses import replace
from functools import partial

import numpy as np
from toy_band import RMS, SHAPE, StandIn, toy_plane, toy_sky, with_data
from toy_faults import BLOB, given_for

from casa_hyperairi.engine.rounds import solve, solve_given
from casa_hyperairi.engine.solver.outcome import Validation
from casa_hyperairi.engine.solver.safeguards import roster
from casa_hyperairi.engine.solver.safeguards.faint_flux import FaintFlux
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band

OTHERS = {"noise_floor", "convex_start", "points", "cores"}


def test_what_a_denoiser_shaves_off_a_bright_feature_is_given_back():
    plane, peaks = toy_plane(0), []
    band = Band([with_data(plane, plane.operator.apply(30 * toy_sky(0, SHAPE)))], SHAPE)
    prior = StandIn(lambda noisy, _: 0.997 * noisy, checked_by="plane")
    for without in (set(), {"faint_flux"}):
        settings = SolverSettings(without=OTHERS | without)
        peaks.append(solve(band, prior, settings).residual.max() / RMS)
    assert peaks[0] < 5 < peaks[1]


def test_a_bright_source_is_given_no_halo_to_fit_broad_errors_with():
    plane, sky, lit = toy_plane(0), np.zeros(SHAPE, np.float32), np.zeros(SHAPE, bool)
    lit[SHAPE[0] // 2 - 1 :, SHAPE[1] // 2 - 1 :][:3, :3] = True
    sky[lit] = 1e4 * RMS
    band = Band([with_data(plane, plane.operator.apply(sky) + RMS)], SHAPE)
    prior = StandIn(lambda *_: sky[None].copy(), checked_by="plane")
    solution = solve(band, prior, SolverSettings(without=OTHERS))
    assert "faint_flux" in solution.acted
    assert solution.model[0][~lit].sum() < RMS


def test_less_is_given_back_from_data_whose_errors_exceed_the_level_of_the_prior():
    def flux(excess, without=frozenset()):
        given = given_for([(x, y, f / 150) for x, y, f in BLOB], antennas=24, without=without)
        found = Validation([1.0, 1.0], "hidden", excess)
        return solve_given(replace(given, validation=found))[1].model.sum()

    shrunk = flux(1.0, frozenset({"faint_flux"}))
    assert 0 < flux(10.0) - shrunk < (flux(1.0) - shrunk) / 4


def test_flux_that_a_wide_source_has_lost_as_a_whole_is_found_on_its_own_scale(monkeypatch):
    plane, sky = toy_plane(0, (200, 200)), np.zeros((200, 200), np.float32)
    sky[20:180, 20:180] = 0.2 * RMS / plane.beam_pixels**2
    band = Band([with_data(plane, plane.operator.apply(sky))], sky.shape)
    prior = StandIn(lambda *_: 0.7 * sky[None], checked_by="plane")

    def restored():
        return solve(band, prior, SolverSettings(without=OTHERS)).model.sum() / sky.sum() - 0.7

    both = restored()
    monkeypatch.setattr(roster, "FaintFlux", partial(FaintFlux, broader=0.0))
    assert 0 < 3 * restored() < both < 0.3
