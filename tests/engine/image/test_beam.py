"""The fit of the restoring beam, on PSFs whose answer is known."""

import numpy as np
import pytest

from casa_hyperairi.engine.image.beam import fit_beam
from casa_hyperairi.engine.image.grid import Grid

X, Y = np.indices((64, 64)) - 32


def gaussian(grid, major, minor, angle):
    east, north = -X * grid.cell[0], Y * grid.cell[1]
    along = east * np.sin(angle) + north * np.cos(angle)
    across = east * np.cos(angle) - north * np.sin(angle)
    return (16 ** -((along / major) ** 2 + (across / minor) ** 2)).astype(np.float32)


@pytest.mark.parametrize("cell", [(1e-5, 1e-5), (1e-11, 1.5e-11)], ids=["square", "oblong"])
@pytest.mark.parametrize("shape", [(9, 5, 0.6), (20, 6, -1.2), (7, 7, 0)], ids=str)
def test_a_gaussian_is_found_again(cell, shape):
    grid, (major, minor) = Grid((64, 64), cell), np.multiply(shape[:2], cell[0])
    beam = fit_beam(gaussian(grid, major, minor, shape[2]), grid)
    np.testing.assert_allclose([beam.major, beam.minor], [major, minor], rtol=0.005)
    assert major == minor or beam.angle == pytest.approx(shape[2], abs=0.005)


def test_far_sidelobes_above_the_cutoff_do_not_widen_it():
    grid = Grid((64, 64), (1e-5, 1e-5))
    lobe = gaussian(grid, 5e-5, 4e-5, 0)
    psf = lobe + 0.6 * (np.roll(lobe, 14, axis=0) + np.roll(lobe, -14, axis=0))
    psf += 0.6 * (np.roll(lobe, 14, axis=1) + np.roll(lobe, -14, axis=1))
    assert fit_beam(psf, grid).area == pytest.approx(fit_beam(lobe, grid).area, rel=0.05)


@pytest.mark.filterwarnings("error")
def test_the_ridge_of_one_baseline_has_a_width_and_a_finite_length():
    beam = fit_beam(np.cos(0.1 * X).astype(np.float32), Grid((64, 64), (1e-5, 1e-5)))
    assert (beam.major, beam.angle) == pytest.approx((128e-5, 0), abs=1e-4)
    assert beam.minor == pytest.approx(2 * np.arccos(0.5) / 0.1 * 1e-5, rel=0.05)
