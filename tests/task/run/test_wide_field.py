"""Fields so wide that the PSF changes across them."""

import numpy as np
import pytest

from casa_hyperairi import thyperairi
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.terms.smearing import smeared_psf
from casa_hyperairi.simulation.simulation import Simulation, simulate


def test_smearing_averages_the_psf_over_the_field():
    grid, rng = Grid((32, 32), (0.005, 0.005)), np.random.default_rng(0)
    u, w = rng.normal(0, 30, 300), rng.uniform(0, 150, 300)

    def fringes(rows, part=None, offset=0.0):
        nx, ny = (part or grid.doubled()).shape
        lags = (np.arange(nx) - nx // 2) * 0.005
        along = np.cos(2 * np.pi * (u - w * offset)[rows, None] * lags).sum(axis=0) / len(u)
        return np.float32(np.repeat(along[:, None], ny, axis=1))

    averaged = np.mean([fringes(..., offset=x) for x in np.linspace(-0.08, 0.08, 41)], axis=0)
    smeared, central = smeared_psf(grid, w, fringes), fringes(...)
    assert smeared[32, 32] == pytest.approx(1)
    assert np.std((smeared - averaged)[:, 32]) < 0.3 * np.std((central - averaged)[:, 32])
    np.testing.assert_array_equal(smeared_psf(grid, 0 * w, fringes), central)


def test_a_wide_field_with_sparse_coverage_comes_out_right(tmp_path):
    wide = {"size": 160, "nchan": 1, "field_deg": 45, "configs": "c", "integration": 7200}
    wide["oversample"] = 1
    case = simulate(tmp_path, Simulation(sky="points", dynamic_range=3e3, dec=45, **wide))
    parameters = case.parameters() | {"nthreads": 1, "nrealizations": 2}
    summary = thyperairi(**parameters, imagename=str(tmp_path / "out"))
    model, truth = Product.open(tmp_path / "out.model").plane(), case.truth()[0]
    for x, y in ((10, 10), (149, 10), (10, 80), (149, 149)):
        assert model[x - 3 : x + 4, y - 3 : y + 4].sum() == pytest.approx(truth[x, y], rel=0.05)
    assert 0 < Product.open(tmp_path / "out.model.error").plane().sum() < 0.2 * truth.sum()
    assert "diverged" not in str(summary["warnings"])


def test_a_deep_wide_snapshot_is_held_back_from_running_away(tmp_path):
    wide = {"size": 192, "nchan": 2, "field_deg": 40, "configs": "c", "dec": 0, "oversample": 1}
    snapshot = Simulation(sky="points", dynamic_range=1e5, hours=0.3, integration=540, **wide)
    case = simulate(tmp_path, snapshot)
    summary = thyperairi(**case.parameters(), imagename=str(tmp_path / "out"), nthreads=1)
    scores = case.score(Product.open(tmp_path / "out.model").cube())
    assert scores["flux"] == pytest.approx(1, abs=0.02)
    assert scores["snr"] > 25
    assert "diverged" not in str(summary["warnings"])
