"""The realisations behind .model.error are the run itself, on other noise."""

from dataclasses import replace

import numpy as np
import pytest
from toy_faults import BLOB, BLOB_FLUX, given_for, seeded_prior

from casa_hyperairi.engine.ensemble import model_error, redrawn
from casa_hyperairi.engine.rounds import solve_given


def test_realisations_with_a_source_outside_a_wide_field_hold_the_runs_flux():
    given = given_for([*BLOB, (-41.3, 17.8, 0.5)], antennas=24, widening=300)
    band, solution = solve_given(given)
    assert band.planes[0].operator.wide
    assert solution.whole()[0].sum() == pytest.approx(BLOB_FLUX, rel=0.02)
    for seed in (1, 2):
        again = redrawn(given, band, solution, seed)
        assert "outside" in again.acted and not np.array_equal(again.model, solution.model)
        assert again.whole().sum() == pytest.approx(solution.whole().sum(), rel=0.02)


def test_the_map_follows_a_residual_above_the_noise_and_keeps_to_the_mask():
    given = given_for(antennas=24, niter=30)
    support = np.ones(given.band.zeros().shape, bool)
    support[:, :4] = False
    band, solution = solve_given(given)

    def seeded(seed):
        return replace(given, build=seeded_prior(seed), support=support)

    thermal, poor = (
        model_error(seeded, band, replace(solution, residual=excess * solution.residual), 2, 0)
        for excess in (1, 5)
    )
    assert np.linalg.norm(poor) > 1.5 * np.linalg.norm(thermal)
    assert not poor[~support].any()
