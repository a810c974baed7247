"""`engine.reconstruct` on the columns of a MeasurementSet, beside the task on the same."""

import numpy as np
import pytest
from ms_factory import ARCSEC, Window, make_ms, read_column
from task_runs import read

from casa_hyperairi import thyperairi
from casa_hyperairi.engine import reconstruct

WINDOW = Window(1e9, 1e8, 6)


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    path = tmp_path_factory.mktemp("arrays") / "data.ms"
    return make_ms(path, windows=[WINDOW], noise=0.05, times=24)


def both(vis, folder, **given):
    """Return the task's summary, and a call of the engine with the same parameters."""
    given |= {"imsize": [40, 36], "nthreads": 1}
    summary = thyperairi(vis=vis, imagename=folder / "out", cell="2arcsec", **given)
    data = read_column(vis, "DATA").astype(np.complex64).mean(axis=0).T
    weights = np.broadcast_to(read_column(vis, "WEIGHT").sum(axis=0)[:, None], data.shape)
    arrays = read_column(vis, "UVW").T, WINDOW.frequencies, data, weights
    return summary, lambda **more: reconstruct(*arrays, cell=2 * ARCSEC, **given | more)


def difference(cube, folder, suffix):
    stored = read(folder / "out", suffix).pixels.transpose(2, 0, 1)
    return np.linalg.norm(cube - stored) / np.linalg.norm(stored)


@pytest.mark.parametrize("weighting", ["uniform", "briggsabs", "briggsbwtaper"])
def test_the_dirty_cube_is_the_tasks(vis, tmp_path, weighting):
    summary, engine = both(vis, tmp_path, weighting=weighting, robust=0.3, nchan=3, niter=0)
    result = engine(deconvolver="usara")
    assert difference(result.residual, tmp_path, "residual") < 1e-4
    assert difference(result.psf, tmp_path, "psf") < 1e-4
    for name in ("frequencies", "reffreq", "sumwt", "beams"):
        np.testing.assert_allclose(result.summary[name], summary[name], rtol=1e-4)


def test_given_the_tasks_noise_the_model_is_the_tasks(vis, tmp_path):
    summary, engine = both(vis, tmp_path, nchan=1, deconvolver="usara", niter=40)
    result = engine(sigma=summary["rms"][0] * np.sqrt(summary["sumwt"][0]))
    assert difference(result.model, tmp_path, "model") < 1e-3
    assert result.noise == pytest.approx(summary["noise"], rel=1e-3)


def test_a_default_run_is_the_tasks_within_the_noise(vis, tmp_path):
    summary, engine = both(vis, tmp_path, nchan=3)
    result = engine()
    assert result.rms == pytest.approx(summary["rms"], rel=0.1)
    assert result.flux == pytest.approx(summary["flux"], rel=0.003)
    assert difference(result.image, tmp_path, "image") < 0.005
    assert difference(result.model, tmp_path, "model") < 0.03
    assert (result.stop_reason, result.warnings) == (summary["stop_reason"], summary["warnings"])
    assert set(result.summary) < set(summary)
