"""A large image is solved only where it holds emission, and loses nothing by that."""

import numpy as np
import pytest
from toy_tracks import CELL, FREQUENCIES, NOISE, observed, tracks

from casa_hyperairi.engine import reconstruct
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import Operator
from casa_hyperairi.engine.solver.search import insets
from casa_hyperairi.engine.terms import channel

SHAPE = (520, 501)
UVW = tracks(antennas=24, times=42)[0]
RMS = NOISE / np.sqrt(len(UVW))
BAND = FREQUENCIES[1:]
SOURCE = [(110.3, -80.6, 300 * RMS), *((113 + k, -78, 15 * RMS) for k in range(6))]
"""A core and a jet, far from the centre."""


@pytest.fixture(autouse=True)
def smaller(monkeypatch):
    monkeypatch.setattr(channel, "INSETS_FROM", 10**5)
    monkeypatch.setattr(insets, "_MARGIN", (12, 64))


def run(points, **changes):
    data = {"uvw": UVW, "frequencies": BAND, "visibilities": observed(UVW, points, 0, NOISE, BAND)}
    options = {"imsize": SHAPE, "cell": CELL, "nchan": 2, "nthreads": 1, "sigma": NOISE}
    return reconstruct(**data | options | {"weighting": "natural"} | changes)


def flux_near(result, east, north, reach=12):
    x, y = SHAPE[0] // 2 - round(east), SHAPE[1] // 2 + round(north)
    return result.model[:, x - reach : x + reach, y - reach : y + reach].sum(axis=(1, 2)).mean()


def test_a_compact_source_takes_one_small_inset_and_has_the_whole_residual(solved):
    result = run(SOURCE)
    assert len(solved) == 1 and np.prod(solved[0]) < 0.15 * np.prod(SHAPE)
    assert result.stop_reason == "converged" and not result.warnings
    assert flux_near(result, *SOURCE[0][:2]) == pytest.approx(390 * RMS, rel=0.02)
    assert result.alpha[150, 169] == pytest.approx(0, abs=0.1)
    operator = Operator(Grid(SHAPE, (CELL, CELL)))
    left = observed(UVW, SOURCE, 0, NOISE, BAND)[:, :1]
    left -= operator.predict(result.model[0], UVW, BAND[:1])
    expected = operator.image(left / len(UVW), UVW, BAND[:1])
    np.testing.assert_allclose(result.residual[0], expected, atol=RMS)
    assert result.residual[0].std() == pytest.approx(RMS, rel=0.05)


@pytest.mark.parametrize("sigmas", [8, -12])
def test_a_faint_source_under_the_sidelobes_of_a_far_one_is_found(solved, sigmas):
    result = run([*SOURCE, (0, -90, sigmas * RMS)])
    assert len(solved) == 2 and solved[0][0] < solved[1][0] < SHAPE[0]
    assert flux_near(result, 0, -90) == pytest.approx(sigmas * RMS, rel=0.35)
    assert abs(result.residual[:, 260, 160].mean()) < 2 * RMS


def test_a_second_bright_source_is_seen_before_any_inset_is_tried(solved):
    run([*SOURCE, (-200, 190, 60 * RMS)], niter=1)
    assert solved == [SHAPE]


def test_a_source_beyond_the_image_is_still_modelled(solved):
    result = run([*SOURCE, (400, 60, 100 * RMS)], nchan=1)
    assert solved[0] != SHAPE == solved[-1]
    assert result.component_positions[:, 0].min() == pytest.approx(260 - 400, abs=0.2)


def test_what_the_mask_leaves_out_does_not_widen_the_inset(solved):
    mask = np.zeros(SHAPE, bool)
    mask[130:170, 150:190] = True
    result = run([*SOURCE, (-200, 190, 30 * RMS)], mask=mask)
    assert len(solved) == 1 and solved[0] != SHAPE
    assert not result.model[:, ~mask].any()
    assert "outside the mask" in result.warnings[0]


def test_an_inset_is_not_believed_where_the_sky_curves_too_much_for_it(solved):
    """Here the image is 45 degrees wide."""
    scale = 100
    uvw, points = UVW / scale, np.multiply([(210.3, 200, 3e4 * RMS)], [scale, scale, 1])
    points = np.vstack([points, points * [0.88, 0.88, 0.5]])
    data = observed(uvw, points, 0, NOISE, BAND[:1])
    run(
        SOURCE,
        uvw=uvw,
        frequencies=BAND[:1],
        visibilities=data,
        cell=CELL * scale,
        nchan=1,
        niter=2,
    )
    assert solved[0] != SHAPE == solved[-1]
