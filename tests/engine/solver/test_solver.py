"""The solver, with stand-in priors whose answer is known."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from toy_band import RMS, SHAPE, StandIn, toy_band, toy_plane, toy_sky, with_data

from casa_hyperairi.engine import rounds
from casa_hyperairi.engine.diagnosis.residual import residual_warning
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.priors.prior import Schedule
from casa_hyperairi.engine.solver.data_term import FIRST_CYCLE, DataTerm
from casa_hyperairi.engine.solver.iteration import Solver
from casa_hyperairi.engine.solver.problem import Given, Problem
from casa_hyperairi.engine.solver.safeguards.overshoot import Overshoot
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.step import descent
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.errors import HyperAiriError
from casa_hyperairi.stopwatch import Stopwatch

PLAIN = SolverSettings(accelerate=False)


def solve(band, prior, settings, **options):
    """Keep the whole sky on pixels, under the prior."""
    without = {"points", "cores", "negative", *settings.without}
    return rounds.solve(band, prior, replace(settings, without=without), **options)


def shrink(strength=0.3):
    return StandIn(lambda noisy, step: noisy - strength * step.noise[:, None, None])


def elastic_net(l1, l2):
    """The proximity operator of l1 |x| + l2 |x|^2 / 2 for whatever step was taken."""

    def prox(noisy, step):
        gamma = step.gamma[:, None, None]
        return (noisy - gamma * l1) / (1 + gamma * l2)

    return StandIn(prox)


@pytest.fixture(scope="module")
def band():
    return toy_band()


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_the_forward_step_overshoots_no_mode_by_more_than_a_third(degree):
    eigenvalues = np.linspace(0, 7.0, 1001)
    reached = descent(eigenvalues, lambda x: eigenvalues * x, 7.0, degree)
    assert reached.min() >= 0
    assert reached.max() <= 4 / 3 + 1e-9
    assert reached[1] / 1e-3 == pytest.approx(2 * degree * (degree + 1) / 3, rel=0.02)


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_convex_prior_gives_the_minimiser_in_every_unequal_plane(band, accelerate):
    settings = SolverSettings(accelerate=accelerate, tolerance=1e-7)
    solution = solve(band, elastic_net(0.03, 0.2), settings)
    assert solution.stop_reason == "converged"
    for plane, model in zip(band.planes, solution.model, strict=True):

        def objective(x, plane=plane):
            blurred = plane.operator.apply(x.reshape(SHAPE).astype(np.float32)).ravel() + 0.2 * x
            linear = 0.03 - plane.dirty.ravel()
            return x @ (blurred / 2 + linear), blurred + linear

        bounds = [(0, None)] * model.size
        best = minimize(objective, np.zeros(model.size), jac=True, bounds=bounds, tol=1e-12).x
        np.testing.assert_allclose(model.ravel(), best, atol=2e-3)


def test_the_plain_iteration_starts_with_the_papers_step(band):
    solution = solve(band, shrink(0), replace(PLAIN, niter=1))
    step = 1.98 / max(plane.operator.norm for plane in band.planes)
    expected = [step * plane.dirty.clip(0) for plane in band.planes]
    np.testing.assert_allclose(solution.model, expected, rtol=1e-5)
    assert (solution.stop_reason, solution.iterations) == ("niter", 1)


def _with_an_edge_that_convolution_gets_wrong(index):
    plane = toy_plane(index)
    gain = np.linspace(1.0, 0.75, SHAPE[0], dtype=np.float32)[:, None]

    def exact(model):
        return gain * plane.operator.apply(gain * model)

    return with_data(plane, exact(toy_sky(index)), exact)


def test_major_cycles_lead_to_the_exact_operators_answer():
    band = Band([_with_an_edge_that_convolution_gets_wrong(k) for k in (0, 2)], SHAPE)
    solution = solve(band, shrink(0.05), SolverSettings())
    assert solution.model[0, 16:19, 4:7].sum() == pytest.approx(1, abs=0.03)
    np.testing.assert_array_equal(
        solution.residual[1], band.planes[1].operator.exact_residual(solution.model[1], 1)
    )
    assert solution.major_cycles > 2


def test_too_few_major_cycles_are_reported(caplog):
    band = Band([_with_an_edge_that_convolution_gets_wrong(0)], SHAPE)
    solution = solve(band, shrink(0.05), SolverSettings(nmajor=1))
    assert (solution.stop_reason, solution.major_cycles) == ("nmajor", 1)
    assert solution.model[0, 16:19, 4:7].sum() < 0.8
    assert "Raise nmajor" in caplog.text


def test_threshold_and_nsigma_stop_early(band):
    full = solve(band, shrink(), SolverSettings())
    shallow = solve(band, shrink(), SolverSettings(threshold=20 * RMS))
    assert shallow.stop_reason == "threshold"
    assert abs(shallow.residual).max() < 20 * RMS
    assert 0 < shallow.iterations < full.iterations
    assert solve(band, shrink(), SolverSettings(nsigma=8)).stop_reason == "nsigma"
    untouched = solve(band, shrink(), SolverSettings(threshold=100.0))
    assert (untouched.iterations, untouched.model.any()) == (0, False)


def test_the_model_stays_inside_the_support(band):
    support = np.zeros((band.size, *SHAPE), bool)
    support[:, :14] = True
    model = solve(band, shrink(), SolverSettings(niter=20), support=support).model
    assert model[:, :14].any()
    assert not model[:, 14:].any()


def test_a_good_start_needs_less_annealing(band):
    truth = np.array([toy_sky(plane.index) for plane in band.planes])
    cold = solve(band, shrink(), SolverSettings(niter=1))
    warm = solve(band, shrink(), SolverSettings(niter=1), start=truth)
    assert warm.history[0].noise_factor < cold.history[0].noise_factor / 3
    assert abs(warm.model - truth).max() < 0.05


@pytest.mark.parametrize("settings", [SolverSettings(), replace(PLAIN, niter=400)])
def test_the_noise_level_follows_a_residual_that_is_more_than_thermal(band, settings):
    """The model absorbs some of the noise, so the level ends somewhat below the true one."""
    understated = [replace(p, noise=p.noise / 20, rms=p.rms / 20) for p in band.planes]
    solution = solve(Band(understated, SHAPE), shrink(), settings)
    assert 4 < np.mean(solution.noise / band.noise * 20) < 20
    np.testing.assert_array_equal(solve(band, shrink(), settings).noise, band.noise)


def test_divergence_is_noticed_and_the_run_backs_off(band, caplog):
    """Norms that are understated by half make every step twice as long as is stable."""
    reckless = Band(
        [replace(p, operator=replace(p.operator, norm=p.operator.norm / 2)) for p in band.planes],
        SHAPE,
    )
    unclipped = StandIn(lambda noisy, step: 0.99 * noisy)
    with caplog.at_level(logging.WARNING):
        solution = solve(reckless, unclipped, SolverSettings(signed=True))
    assert caplog.text.count("diverged") == 1
    assert solution.residual.std() < 2 * RMS


def test_a_prior_that_always_runs_away_is_an_error(band):
    with pytest.raises(HyperAiriError, match=r"diverged.*shelf"):
        solve(band, StandIn(lambda noisy, step: 3 * noisy + 1), SolverSettings())


def test_a_change_that_overshot_is_taken_back_to_the_best_point_on_its_way():
    plane, sky = toy_plane(0), toy_sky(0)
    blur = plane.operator.apply
    strong = with_data(plane, 3 * blur(sky), lambda x: 3 * blur(x))
    strong = replace(strong, operator=replace(strong.operator, wide=True))
    given = Given(Band([strong], SHAPE), None, SolverSettings())
    state = SolverState(Problem.first(given, Inset.of_all(SHAPE)), Schedule())
    state.level.headroom = 2.0
    state.iterates.overwrite(0, 3 * sky)
    found = Solver(state, shrink(), [Overshoot()]).major_cycle()
    for cube in state.iterates.cubes().values():
        np.testing.assert_allclose(cube[0], sky, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(found.residual, 0, atol=1e-4)
    np.testing.assert_allclose(state.data.residual(0, sky), 0, atol=1e-4)


def test_a_major_cycle_of_an_unchanged_model_does_not_end_major_cycles(band):
    data = DataTerm(band, Stopwatch())
    data.major_cycle(band.zeros(), 3)
    assert data.stale(band.zeros() + 1, 3 + FIRST_CYCLE, np.ones(band.size))


@pytest.mark.parametrize("checked_by", ["band", "plane"])
def test_shrunken_faint_emission_gets_its_flux_back_and_the_residual_follows(band, checked_by):
    truth = np.array([toy_sky(plane.index) for plane in band.planes])
    prior = StandIn(lambda noisy, step: 0.75 * truth, checked_by=checked_by)
    noisy = Band([replace(plane, rms=25 * RMS) for plane in band.planes], SHAPE)
    solution = solve(noisy, prior, SolverSettings())
    assert solution.model.sum() == pytest.approx(truth.sum(), rel=0.07)
    exact = band.planes[2].operator.exact_residual(solution.model[2], 1)
    np.testing.assert_allclose(solution.residual[2], exact, atol=1e-5)
    np.testing.assert_allclose(solve(noisy, prior, SolverSettings(niter=3)).model, 0.75 * truth)


def test_a_run_that_rests_without_fitting_the_data_has_not_converged(band):
    solution = solve(band, StandIn(lambda noisy, step: 0 * noisy), SolverSettings())
    assert solution.stop_reason == "unfitted"
    warning = residual_warning(band, solution)
    assert "leaves 100% of the dirty image" in warning and "Self-calibrate" not in warning


def test_the_warning_names_the_limit_mask_or_sign_that_held_the_fit_back(band):
    support = np.zeros((band.size, *SHAPE), bool)
    support[:, 14:] = True
    negated = Band([with_data(plane, -plane.dirty) for plane in band.planes], SHAPE)
    for data, settings, options, words in [
        (band, SolverSettings(niter=1), {}, "Raise niter"),
        (band, SolverSettings(), {"support": support}, "outside the mask"),
        (negated, SolverSettings(signed=False), {}, "signed=True"),
    ]:
        assert words in residual_warning(data, solve(data, shrink(), settings, **options))
