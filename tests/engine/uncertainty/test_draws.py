"""The draws behind the errors, and the null test, on a small cloud."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from toy_faults import BLOB, BLOB_FLUX, given_for, on_pixels, seeded_prior

from casa_hyperairi.engine.image.blur import without_ringing
from casa_hyperairi.engine.image.components import Components, Points
from casa_hyperairi.engine.image.sky import Sky, SkyCube
from casa_hyperairi.engine.rounds import solve_given
from casa_hyperairi.engine.uncertainty.draws import draw_errors, scatter
from casa_hyperairi.engine.uncertainty.null_test import judge
from casa_hyperairi.engine.uncertainty.sharp import pooled, sharpness


def errors_of(given, band, solution, count):
    return draw_errors(lambda n: replace(given, build=seeded_prior(n)), band, solution, count, 0)


@pytest.fixture(scope="module")
def cloud():
    given = given_for(antennas=24)
    return given, *solve_given(given)


def test_draws_with_a_source_outside_a_wide_field_hold_the_runs_flux():
    given = given_for([*BLOB, (-41.3, 17.8, 0.5)], antennas=24, widening=300)
    band, solution = solve_given(given)
    assert band.planes[0].operator.wide and "outside" in solution.acted
    assert solution.whole()[0].sum() == pytest.approx(BLOB_FLUX, rel=0.02)
    errors = errors_of(given, band, solution, 2)
    assert errors.any() and abs(errors.sum(axis=(2, 3))).max() < 0.02 * BLOB_FLUX


def test_the_errors_hold_the_truth_at_half_the_beam():
    """The cloud is lumpy, since the prior finds a smooth one far better than its errors say."""
    lumps = np.random.default_rng(0).lognormal(0, 0.3, len(BLOB))
    sky = [(x, y, flux * lump) for (x, y, flux), lump in zip(BLOB, lumps, strict=True)]
    band, solution = solve_given(given := given_for(sky, antennas=24))
    errors, sigma = errors_of(given, band, solution, 12), band.beam_pixels.mean() / 4.7
    smooth = ndimage.gaussian_filter(errors, sigma, axes=(2, 3))
    truth = ndimage.gaussian_filter(on_pixels(sky), sigma)
    off = ndimage.gaussian_filter(solution.whole(), sigma, axes=(1, 2)) - truth
    distances = abs(off / np.sqrt(np.mean(smooth**2, axis=1)).clip(1e-30))[
        :, truth > 0.1 * truth.max()
    ]
    assert np.mean(distances < 2) > 0.85 and np.median(distances) > 0.3
    model = SkyCube(solution.model, solution.components)
    assert sharpness(band, model, errors) < sharpness(band, model, 100 * errors) == 1


def test_the_scatter_follows_a_residual_above_the_noise_and_keeps_to_the_mask(cloud):
    given, band, solution = cloud
    support = np.ones(band.zeros().shape, bool)
    support[:, :16] = False
    solution = replace(solution, constraint=replace(solution.constraint, support=support))
    thermal, poor = (
        errors_of(given, band, replace(solution, residual=excess * solution.residual), 2)
        for excess in (1, 5)
    )
    assert np.linalg.norm(scatter(poor[0])) > 1.5 * np.linalg.norm(scatter(thermal[0]))
    assert not poor[:, :, :16].any()


def test_interrupted_draws_are_taken_up(cloud, tmp_path):
    (given, band, solution), made = cloud, []

    def seeded(seed):
        made.append(seed)
        if len(made) == 3:
            raise KeyboardInterrupt
        return replace(given, build=seeded_prior(seed))

    with pytest.raises(KeyboardInterrupt):
        draw_errors(seeded, band, solution, 3, 0, tmp_path / "draws")
    resumed = draw_errors(seeded, band, solution, 3, 0, tmp_path / "draws")
    assert made == [1, 2, 3, 3] and not (tmp_path / "draws").exists()
    np.testing.assert_array_equal(resumed, errors_of(*cloud, 3))


def test_the_true_sky_is_allowed_and_one_without_its_hole_is_not(cloud):
    def p(points, band, solution):
        null = SkyCube(np.array([on_pixels(points)] * 2), Components.none(2))
        return judge(band, solution, null, 0).p

    assert p(BLOB, *cloud[1:]) > 0.01
    holed = [(x, y, flux) for x, y, flux in BLOB if (x, y) != (-4, -3)]
    assert p(BLOB, *solve_given(given_for(holed, antennas=24))) < 1e-6


def test_a_bright_point_is_drawn_without_its_ringing():
    model = Sky(
        np.zeros((31, 31), np.float32), Points(np.array([[15.5, 15.4]]), np.ones(1))
    ).whole()
    shown = without_ringing(model)
    assert model.min() < -0.05 and shown.min() > -0.002
    assert shown.sum() == pytest.approx(1, abs=1e-3)
    wave = np.float32(np.sin(np.arange(31) / 3)[:, None] * np.ones(31))
    np.testing.assert_array_equal(without_ringing(wave), wave)


def test_neighbouring_planes_steady_an_error_but_cannot_hide_a_large_one():
    noise = np.geomspace(1, 5, 400)
    errors = noise * np.random.default_rng(0).standard_normal((16, 400)).std(axis=0)
    steadied = pooled(errors, noise, 16)
    assert np.std(steadied / noise) < 0.7 * np.std(errors / noise)
    assert np.mean(steadied / errors) == pytest.approx(1, abs=0.05)
    assert pooled(np.array([1.0, 100.0, 1.0]), np.ones(3), 16) == pytest.approx(
        [1.35, 73.9, 1.35], rel=0.01
    )
