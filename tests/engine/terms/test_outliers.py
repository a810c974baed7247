"""What passes for a source outside the field."""

import numpy as np
import pytest

from casa_hyperairi.engine.data.sample import Sample
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.terms.outliers import find_outlier

FIELD, EAST = Grid((128, 128), (1e-6, 1e-6)), 2e-4


def sample_of(inside, outside, longest):
    """Return a fitted source, and the fringe of another on baselines up to `longest`."""
    rng = np.random.default_rng(0)
    uvw = rng.normal(0, 1e5, (20_000, 3)) * [1, 1, 0]
    fringe = outside * np.exp(2j * np.pi * EAST * uvw[:, 0]) * (np.hypot(*uvw.T[:2]) < longest)
    noise = 0.03 * rng.standard_normal((len(uvw), 2)).view(complex)[:, 0]
    model, ones, zeros = np.full(len(uvw), inside, "c8"), np.ones(len(uvw)), np.zeros(len(uvw), int)
    return Sample(uvw, (model + fringe + noise).astype("c8"), model, ones, ones, zeros, zeros)


def test_a_weak_fringe_on_the_short_baselines_of_a_bright_field_is_no_source():
    assert find_outlier(sample_of(1.0, 0.02, longest=2.5e4), FIELD) is None


@pytest.mark.parametrize(("inside", "longest"), [(1.0, np.inf), (0.1, 2.5e4)])
def test_a_compact_source_is_found_and_so_is_a_broad_one_beside_a_faint_field(inside, longest):
    found = find_outlier(sample_of(inside, 0.02, longest), FIELD)
    assert abs(found.east) == pytest.approx(EAST, rel=0.05)
