"""The everyday scenes, and the scores at the beam."""

import math

import numpy as np
import pytest
from scipy import ndimage

from casa_hyperairi import thyperairi
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.engine.image.restoration import restore
from casa_hyperairi.report.beam_scores import best_smoothed, score_at_beam
from casa_hyperairi.simulation.scenes import SCENES, Canvas
from casa_hyperairi.task.results.summary import fitted_beams


@pytest.fixture(scope="module")
def bright(tmp_path_factory):
    case = SCENES["bright"].simulate(tmp_path_factory.mktemp("bright"))
    dirty = {"niter": 0, "weighting": "natural", "imagename": str(case.folder / "out")}
    return case, thyperairi(**SCENES["bright"].parameters(case) | dirty)


def test_a_point_has_the_stated_flux_over_the_noise_that_the_task_measures(bright):
    case, summary = bright
    sigma = np.mean(summary["rms"]) / math.sqrt(len(case.freqs))
    assert sigma == pytest.approx(case.sigma, rel=0.03)
    assert case.truth()[1].sum() / sigma == pytest.approx(1e5, rel=0.05)


def test_the_sky_at_the_beam_peaks_where_the_dirty_image_does(bright):
    case, summary = bright
    dirty, beam = Product.open(case.folder / "out.residual").plane(1), fitted_beams(summary)[1]
    cell = (math.radians(case.cell_arcsec / 3600),) * 2
    smooth = restore(case.bandlimited_truth()[1], 0 * dirty, beam, beam, cell)
    assert smooth.argmax() == dirty.argmax()
    assert smooth.max() == pytest.approx(dirty.max(), rel=0.02)


def test_the_scores_tell_a_lost_cloud_from_a_lost_point_and_a_false_source(bright):
    case, summary = bright
    truth, beams = case.truth(), fitted_beams(summary)
    cloud = np.where(truth > 100 * case.sigma, 0, truth)
    assert score_at_beam(case, 0.9 * case.bandlimited_truth(), beams)["beam"] == pytest.approx(20)
    no_cloud, no_point = (score_at_beam(case, model, beams) for model in (truth - cloud, cloud))
    assert no_cloud["beam"] > 20 and no_cloud["faint"] < 1 and no_cloud["faint_flux"] == 0
    assert no_point["beam"] < 1 and no_point["faint"] > 20 and no_point["faint_flux"] == 1
    assert no_point["stray"] == 0
    truth[:, 0, 0] = -0.1 * truth.sum(axis=(1, 2))
    assert score_at_beam(case, truth, beams)["stray"] == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("name", [name for name, scene in SCENES.items() if scene.draw])
def test_points_lie_between_pixels_and_only_one_scene_has_one_outside(name):
    canvas = Canvas(SCENES[name].simulation, 5.0, np.random.default_rng(0))
    SCENES[name].draw(canvas)
    sky = canvas.sky()
    assert (sky.points.places % 1 > 0).all()
    missing = sky.intensity.sum() + sky.points.flux.sum() - sky.plane(0).sum()
    missing += sum(line.at(0).sum() for line in sky.lines)
    assert missing == pytest.approx(2e4 if name == "outside" else 0, abs=0.1)


def test_the_line_cube_has_empty_channels_and_absorption_where_the_task_images_them(tmp_path):
    case = SCENES["line"].simulate(tmp_path)
    thyperairi(**SCENES["line"].parameters(case), niter=0, imagename=str(tmp_path / "out"))
    truth, dirty = case.truth(), Product.open(tmp_path / "out.residual").cube()
    empty, noise = ~truth.any(axis=(1, 2)), case.sigma * math.sqrt(len(truth))
    assert empty.sum() == 6
    assert dirty[empty].std() == pytest.approx(noise, rel=0.1)
    assert (dirty.max(axis=(1, 2)) > 10 * noise).sum() == 8
    assert dirty.ravel()[truth.argmin()] < -30 * noise


def test_the_best_smoothing_helps_a_model_of_spikes_and_leaves_the_truth_alone():
    truth = ndimage.gaussian_filter(
        np.pad(np.ones((1, 1, 1), "f"), [(0, 0), (9, 9), (9, 9)]), (0, 1, 1)
    )
    spike = (truth == truth.max()).astype("f")
    assert best_smoothed(spike, truth, 2 * 2.355) == pytest.approx(truth, abs=1e-3)
    assert (best_smoothed(truth, truth, 5) == truth).all()
