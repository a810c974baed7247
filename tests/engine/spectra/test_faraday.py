"""Rotation measures of spectra whose answer is known."""

import numpy as np
import pytest

from casa_hyperairi.engine.spectra.faraday import FaradaySynthesis, rotation_maps

FREQUENCIES = np.array([1.0, 1.05, 1.1, 1.15, 1.2, 1.5, 1.55, 1.6, 1.65, 1.7]) * 1e9
SQUARES = (299792458.0 / FREQUENCIES) ** 2
NOISE = np.linspace(0.01, 0.03, len(FREQUENCIES))


def screen(measure, angle=0.0):
    return np.exp(2j * (angle + np.multiply.outer(SQUARES, measure)))


def test_measures_of_many_turns_are_found_within_their_error():
    rng, synthesis = np.random.default_rng(0), FaradaySynthesis(FREQUENCIES, NOISE)
    measures = rng.uniform(-200, 200, 2000)
    noise = NOISE[:, None] * rng.standard_normal((len(NOISE), 4000)).view(complex)
    rotation = synthesis.fit(0.2 * screen(measures) + noise)
    deviations = (rotation.measure - measures) / synthesis.error(rotation)
    assert deviations.std() == pytest.approx(1, abs=0.06)
    assert np.abs(deviations).max() < 5


def test_maps_leave_out_what_is_faint_or_is_not_one_screen():
    pixels = [0.5 * screen(-120.0, 0.6), 0.01 * screen(30.0), screen(-90.0) + screen(100.0)]
    cube = np.transpose(pixels)[:, None].astype(np.complex64)
    maps = rotation_maps(FaradaySynthesis(FREQUENCIES, NOISE), cube.__getitem__)
    assert maps.detected.tolist() == [[True, False, True]]
    assert maps.valid.tolist() == maps.angle_valid.tolist() == [[True, False, False]]
    found = [part[0, 0] for part in (maps.measure, maps.angle, maps.intensity)]
    assert found == pytest.approx([-120, 0.6, 0.5], rel=1e-4)


def test_two_planes_give_no_measure():
    assert not FaradaySynthesis(FREQUENCIES[[0, 0, 1]], NOISE[:3]).possible
