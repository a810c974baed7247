"""The measurement operator against a direct Fourier sum."""

import numpy as np
import pytest

from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED, OffsetOperator, Operator

FREQUENCIES = np.array([1.0e9, 1.4e9])
GRIDS = [Grid((48, 34), (1e-3, 1e-3)), Grid((35, 41), (1e-3, 2e-3)), Grid((7, 10), (4e-3, 3e-3))]


def fourier_matrix(grid, uvw, use_w):
    """Return [row, channel, x, y] as a MeasurementSet defines it."""
    east = -(np.arange(grid.shape[0])[:, None] - grid.shape[0] // 2) * grid.cell[0]
    north = (np.arange(grid.shape[1]) - grid.shape[1] // 2) * grid.cell[1]
    u, v, w = (uvw.T[:, :, None] * FREQUENCIES / LIGHT_SPEED)[..., None, None]
    path = u * east + v * north + use_w * w * (np.sqrt(1 - east**2 - north**2) - 1)
    return np.exp(2j * np.pi * path)


def error(result, truth):
    return np.linalg.norm(result - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("accuracy", [1e-3, 2e-5, 1e-5, 1e-6, 1e-9])
@pytest.mark.parametrize(("use_w", "depth"), [(False, 300), (True, 300), (True, 3), (True, 0)])
def test_both_directions_agree_with_a_direct_sum(grid, accuracy, use_w, depth):
    rng = np.random.default_rng(0)
    uvw = rng.uniform(-1, 1, (60, 3)) * [25, 25, depth]
    model = rng.random(grid.shape) ** 8
    vis = rng.normal(size=(60, 2)) + 1j * rng.normal(size=(60, 2))
    matrix = fourier_matrix(grid, uvw, use_w)
    operator = Operator(grid, accuracy, use_w)

    predicted = operator.predict(model, uvw, FREQUENCIES)
    image = operator.image(vis, uvw, FREQUENCIES)

    assert error(predicted, np.tensordot(matrix, model)) < 2 * accuracy
    assert error(image, np.tensordot(vis, matrix.conj()).real) < 2 * accuracy
    assert image.dtype == (np.float64 if accuracy <= 1e-5 else np.float32)


@pytest.mark.parametrize("corner", [(0, 30), (70, 5)])
@pytest.mark.parametrize("depth", [0.01, 300], ids=["sheared", "w-gridded"])
def test_an_offset_operator_is_a_window_on_the_whole_image(corner, depth):
    rng, whole, shape = np.random.default_rng(0), Grid((96, 64), (1e-3, 5e-4)), (21, 34)
    uvw = rng.uniform(-1, 1, (60, 3)) * [25, 25, depth]
    model, vis = rng.random(shape) ** 8, rng.normal(size=60) + 1j * rng.normal(size=60)
    x, y = corner
    matrix = fourier_matrix(whole, uvw, True)[:, 0, x : x + shape[0], y : y + shape[1]]
    offset = ((48 - x - shape[0] // 2) * 1e-3, (y + shape[1] // 2 - 32) * 5e-4)
    operator = OffsetOperator(Grid(shape, whole.cell), 1e-6, offset)
    waves = uvw * FREQUENCIES[0] / LIGHT_SPEED

    assert error(operator.predict(model, waves), np.tensordot(matrix, model)) < 2e-6
    assert error(operator.image(vis, waves), np.tensordot(vis, matrix.conj(), 1).real) < 2e-6


def test_a_model_of_another_shape_is_not_broadcast():
    with pytest.raises(ValueError, match=r"model has the shape \(34,\)"):
        Operator(GRIDS[0]).predict(np.ones(34), np.ones((1, 3)), FREQUENCIES)
