"""The warning of a source outside the field, on samples of visibilities."""

import numpy as np
import pytest

from casa_hyperairi.engine.data.sample import Sample
from casa_hyperairi.engine.diagnosis.checks import _outlier_warning
from casa_hyperairi.engine.image.grid import Grid


@pytest.mark.parametrize(("longest", "warns"), [(np.inf, True), (2500.0, False)])
def test_what_only_a_few_short_baselines_show_is_no_bright_source(longest, warns):
    rng, grid, rms = np.random.default_rng(0), Grid((128, 128), (1e-5, 1e-5)), 0.02
    uvw = rng.normal(0, 12_000, (40_000, 3)) * (1, 1, 0)
    data = np.exp(2j * np.pi * uvw[:, 0] * 3e-3) * (np.hypot(*uvw[:, :2].T) < longest)
    ones, zeros = np.ones(len(uvw)), np.zeros(len(uvw), int)
    sample = Sample(
        uvw, np.complex64(data), np.complex64(zeros), ones, ones / len(uvw), zeros, zeros
    )
    assert ("outside the field" in _outlier_warning(sample, grid, rms, 1)) == warns
