"""A sky of either sign does not fit errors that the measured noise leaves out."""

from dataclasses import replace

from toy_band import SHAPE, StandIn, toy_plane

from casa_hyperairi.engine.rounds import solve
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band


def soft_threshold(noisy, context):
    level = 0.5 * context.noise[:, None, None]
    return noisy - noisy.clip(-level, level)


def solved(understatement, **settings):
    plane = toy_plane(0)
    plane = replace(plane, noise=plane.noise / understatement, rms=plane.rms / understatement)
    prior = StandIn(soft_threshold, checked_by="plane", last_headroom=4.6)
    return solve(Band([plane], SHAPE), prior, SolverSettings(niter=150, signed=True, **settings))


def test_errors_stay_in_the_residual():
    patient, hasty = solved(20), solved(20, without={"patience"})
    assert "patience" in patient.acted
    assert -patient.whole().clip(max=0).sum() < -0.5 * hasty.whole().clip(max=0).sum()


def test_thermal_noise_keeps_the_thermal_level():
    assert solved(1).noise.tolist() == [toy_plane(0).noise]
