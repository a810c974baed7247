"""Averaged channels give the image and the weights of the channels themselves."""

import zlib

import numpy as np
import pytest
from toy_tracks import CELL, SIZE, observed, tracks

from casa_hyperairi.engine.data.averaging import Averaging, reach_for
from casa_hyperairi.engine.data.pieces import Tally
from casa_hyperairi.engine.data.weighting import Density, Scheme
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED, Operator

GRID, BAND = Grid((SIZE, SIZE), (CELL, CELL)), np.linspace(1.0e9, 1.3e9, 160)
UVW = tracks(8, 10)[0]
NATURAL = Scheme()
CORNER = [(15, -15, 1.0), (2, 3, 0.3)]


def averaged(data, weight=None, scheme=NATURAL, reach=1.0, more=()):
    weight = np.ones(data.shape, "f") if weight is None else weight
    values = [x.astype("F") for x in (data, *more)]
    return Averaging(GRID, scheme, False, reach)(UVW, BAND, values, weight, data.size)


def waves(means):
    return UVW[means.rows] * means.frequencies[:, None] / LIGHT_SPEED


def images(uvw, data, weight):
    """Return the dirty image, and the PSF of twice the field."""
    return [
        Operator(grid, 1e-9).image(values[:, None], uvw, np.array([LIGHT_SPEED])) / weight.sum()
        for grid, values in ((GRID, data * weight), (GRID.doubled(), weight))
    ]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "scheme", [NATURAL, Scheme("briggs", 0.0), Scheme("uniform", per_plane=False, npixels=20)]
)
def test_any_weights_and_flags_give_the_same_image_psf_and_sum(seed, scheme):
    rng = np.random.default_rng(seed)
    data = observed(UVW, CORNER, alpha=-2.0, noise=0.01, frequencies=BAND)
    weight = (rng.lognormal(0, seed / 4, data.shape) * (rng.random(data.shape) > seed / 10)).astype(
        "f"
    )
    weight[:, 50 : 50 + 10 * seed] = 0
    means = averaged(data, weight, scheme)
    assert len(means.rows) < np.count_nonzero(weight) / 4
    every = (UVW[:, None] * BAND[:, None] / LIGHT_SPEED).reshape(-1, 3)
    found, sums = [], []
    for uvw, values, own in (
        (waves(means), means.values[0], means.weight.astype(float)),
        (every, data.ravel(), weight.ravel().astype(float)),
    ):
        if scheme.needs_density:
            density = Density(GRID, scheme)
            density.add(uvw, own, np.ones(1))
            density.finish()
            own = own * density.factors(uvw)
        found.append(images(uvw, values, own))
        sums.append(own.sum())
    assert sums[0] == pytest.approx(sums[1], rel=1e-6)
    noise = 0.01 / np.sqrt(data.size)
    np.testing.assert_allclose(found[0][0], found[1][0], atol=0.2 * noise, rtol=0)
    np.testing.assert_allclose(found[0][1], found[1][1], atol=1e-5, rtol=0)


def test_the_noise_of_nodes_is_independent_and_what_their_weights_claim():
    means = averaged(observed(UVW, [(0, 0, 0.0)], noise=1.0, frequencies=BAND))
    white = means.values[0] * np.sqrt(means.weight / 2)
    assert np.mean(abs(white) ** 2) == pytest.approx(1, abs=0.08)
    assert abs(np.mean(white[1:] * white[:-1].conj())) < 0.07


def test_other_values_are_averaged_alike():
    data = observed(UVW, CORNER, frequencies=BAND)
    means = averaged(data, more=[1j * data])
    np.testing.assert_allclose(means.values[1], 1j * means.values[0], atol=1e-5)


def test_wild_samples_and_loud_channels_are_kept_as_they_are():
    data, rng = observed(UVW, CORNER[1:], frequencies=BAND), np.random.default_rng(0)
    data[:, [0, 70]] += 0.3 * np.exp(2j * np.pi * rng.random((len(UVW), 2)))
    data[[5, 90], [33, 120]] += 0.4, 30
    means = averaged(data)
    assert {0, 70} <= set(np.flatnonzero(means.whole)) and means.whole.sum() < 5
    for row, channel in (5, 33), (90, 120), (17, 70):
        (node,) = np.flatnonzero((means.rows == row) & (means.frequencies == BAND[channel]))
        assert means.values[0, node] == np.complex64(data[row, channel])


def test_a_source_outside_is_whole_only_within_the_reach():
    source = [(3 * SIZE // 2, 4, 1.0)]
    data, reach = observed(UVW, source, noise=3.0, frequencies=BAND), 4.0
    assert reach_for(np.array([[-SIZE, 20.0]]), GRID.shape) == reach
    exact = observed(UVW, source, noise=0, frequencies=BAND)

    def error(means):
        model = observed(waves(means), source, noise=0, frequencies=np.array([LIGHT_SPEED]))[:, 0]
        return abs(np.average(means.values[1] * model.conj(), weights=means.weight) - 1)

    assert error(averaged(data, more=[exact])) > 5e-4
    assert error(averaged(data, reach=reach, more=[exact])) < 1e-5


def test_tallies_add_up_to_the_checksum_of_all_their_bytes():
    rng, total, digest = np.random.default_rng(0), Tally(), 0
    for rows in 1, 7, 1000:
        data, weight = rng.random((rows, 3)).astype("F"), rng.random((rows, 3)).astype("f")
        total += Tally.of(BAND[:3], data, weight)
        digest = zlib.crc32(data.tobytes() + weight.tobytes(), digest)
    assert (total.digest, total.count) == (digest, 3024)
