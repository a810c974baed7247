"""Islands of the model that the data do not detect are cleared, and the others are kept."""

from dataclasses import replace

import numpy as np
import pytest
from toy_band import RMS, toy_plane

from casa_hyperairi.parallel.band import Band
from casa_hyperairi.priors.build import build_prior
from casa_hyperairi.solver.data_term import DataTerm
from casa_hyperairi.solver.islands import Islands
from casa_hyperairi.solver.reconstruct import reconstruct
from casa_hyperairi.solver.settings import PriorSettings, SolverSettings
from casa_hyperairi.stopwatch import Stopwatch

SHAPE = (64, 64)
BRIGHT, FAINT, FALSE, BROAD = (10, 10), (50, 12), (12, 50), np.s_[36:56, 36:56]


@pytest.fixture(scope="module")
def islands():
    sky = np.zeros(SHAPE, np.float32)
    sky[BRIGHT], sky[FAINT], sky[BROAD] = 100 * RMS, 2.5 * RMS, 0.1 * RMS
    planes = [toy_plane(k, SHAPE) for k in range(5)]
    band = Band([replace(plane, dirty=plane.convolve(sky)) for plane in planes], SHAPE)
    model = np.array([sky] * band.size)
    model[:, *FALSE] = 2 * RMS
    return Islands(band, DataTerm(band, Stopwatch()), model, band.rms)


def test_the_band_keeps_a_source_that_no_single_plane_detects(islands):
    assert np.argwhere(islands.false_in_band()).tolist() == [list(FALSE)]


def test_a_plane_keeps_broad_emission_that_is_faint_in_every_beam(islands):
    assert np.argwhere(islands.false_in_plane(0)).tolist() == [list(FALSE), list(FAINT)]


def test_an_empty_model_has_no_islands(islands):
    assert not replace(islands, model=0 * islands.model).false_in_band().any()


@pytest.mark.parametrize("deconvolver", ["hyperairi", "airi"])
def test_a_sparsely_sampled_field_ends_without_false_sources(deconvolver):
    band = Band([toy_plane(k, (128, 128)) for k in (0, 1)], (128, 128))

    def false_flux(**schedule):
        prior = build_prior(band, PriorSettings(deconvolver))
        prior.schedule = replace(prior.schedule, **schedule)
        model = reconstruct(band, prior, SolverSettings()).model
        return model.sum() - model[:, :30, :30].sum()

    assert false_flux() < 0.5 * false_flux(checked_by=None)
