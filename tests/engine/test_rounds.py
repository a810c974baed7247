"""What one round hands to the next, and to a run that takes it up from a checkpoint."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from toy_band import SHAPE, StandIn, toy_plane, toy_sky, with_data
from toy_faults import BLOB, BLOB_FLUX, given_for

from casa_hyperairi.engine.data.pieces import baselines_of, labelled
from casa_hyperairi.engine.revisers.convex_start import largest_array
from casa_hyperairi.engine.revisers.window import first_window
from casa_hyperairi.engine.rounds import solve_given
from casa_hyperairi.engine.solver.checkpoint import Checkpoint
from casa_hyperairi.engine.solver.problem import Given, Problem
from casa_hyperairi.engine.solver.safeguards.divergence import Divergence
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.terms.band import Band

OUTSIDE = (-41.3, 17.8, 0.5)
DOUBLE = [(10.5, 9.35, 6.0), (11.6, 8.5, 4.0)]


class Copies(Checkpoint):
    """Keeps what a kill would leave, early and late in every round."""

    def __init__(self, folder, band, iterations):
        super().__init__(folder / "latest", {}, band)
        self.iterations, self.kept = iterations, []

    def due(self):
        return True

    def save(self, state):
        if state.scalars["record"]["iteration"] in self.iterations:
            super().save(state)
            copy = shutil.copytree(self.path, self.path.with_name(str(len(self.kept))))
            self.kept.append((state.scalars["problem"]["revisions"][:], copy))


@pytest.mark.parametrize(
    ("data", "last_revisions"),
    [
        ({"faults": ["spikes", "antenna", "gains"], "antennas": 24}, {"bad_data", "noise_floor"}),
        ({"points": [*BLOB, OUTSIDE], "antennas": 7}, {"outside", "convex_start"}),
        ({"points": [*BLOB, *DOUBLE], "antennas": 24}, {"cores"}),
    ],
    ids=["faulty", "sparse", "core"],
)
def test_a_run_that_is_killed_in_any_round_ends_as_an_unbroken_one(data, last_revisions, tmp_path):
    given = given_for(**data)
    copies = Copies(tmp_path, given.band, (2, 10, 40))
    unbroken = solve_given(given, copies)[1]
    assert {revisions[-1] for revisions, _ in copies.kept if revisions} >= last_revisions
    assert len({len(revisions) for revisions, _ in copies.kept}) == unbroken.rounds
    for _, path in copies.kept:
        resumed = solve_given(given, Checkpoint(path, {}, given.band))[1]
        np.testing.assert_array_equal(resumed.whole(), unbroken.whole())
        np.testing.assert_array_equal(resumed.residual, unbroken.residual)
        for name in ("history", "acted", "rounds", "flags", "validation", "stop_reason"):
            assert getattr(resumed, name) == getattr(unbroken, name)


@pytest.mark.parametrize("stage", ["convex", "polish"])
def test_a_divergence_after_the_convex_start_keeps_a_source_outside(stage, monkeypatch):
    def once(guard, state, done):
        problem = state.problem
        return getattr(problem, stage) and not problem.retreats and state.record.iteration == 2

    monkeypatch.setattr(Divergence, "diverged", once)
    band, solution = solve_given(given_for([*BLOB, OUTSIDE], antennas=7, times=32))
    assert {"outside", "convex_start", "divergence"} <= set(solution.acted)
    np.testing.assert_allclose(solution.components.flux, OUTSIDE[2], rtol=0.01)
    assert solution.whole()[0].sum() == pytest.approx(BLOB_FLUX, rel=0.02)
    assert (solution.residual.std(axis=(1, 2)) < 1.3 * band.rms).all()


@pytest.mark.parametrize("antennas", [14, 18])
def test_a_core_that_the_model_has_yet_to_fit_is_not_taken_for_bad_data(antennas):
    band, solution = solve_given(given_for([*BLOB, *DOUBLE], antennas=antennas))
    assert not solution.flags and "bad_data" not in solution.acted
    assert (solution.residual.std(axis=(1, 2)) < band.rms).all()


def test_a_core_that_has_spoilt_only_its_own_place_keeps_the_model(monkeypatch):
    starts, begin = [], SolverState.heat

    def noted(state):
        starts.append(float(state.iterates.model.sum(axis=(1, 2)).mean()))
        begin(state)

    monkeypatch.setattr(SolverState, "heat", noted)
    # No part of so small a field is far enough from the core to be like noise.
    monkeypatch.setattr("casa_hyperairi.engine.revisers.cores.NOISE_LIKE", np.inf)
    pair = [(x, y, 0.1 * flux) for x, y, flux in DOUBLE]
    band, solution = solve_given(given_for([*BLOB, *pair], antennas=24))
    assert "cores" in solution.acted and starts == pytest.approx([0, BLOB_FLUX], rel=0.15)
    assert (solution.residual.std(axis=(1, 2)) < band.rms).all()


def test_a_flat_disk_in_a_small_field_stays_flat():
    """It is under three beams wide. Its sidelobes are as high as a sparse array's."""
    x, y = np.mgrid[-8:8.1:0.25, -8:8.1:0.25].reshape(2, -1)
    disk = np.c_[x, y, np.full(x.size, 1e-3)][np.hypot(x, y) < 6]
    band, solution = solve_given(given_for(disk, antennas=14, times=4))
    model, radius = solution.whole().mean(axis=0), np.hypot(*np.indices(band.shape) - 20)
    assert "convex_start" not in solution.acted
    assert model[radius < 1.5].mean() > 0.85 * model[(radius > 3) & (radius < 4.5)].mean()


def test_several_nights_of_a_small_array_are_a_small_array():
    first, second = np.triu_indices(10, 1)
    nights = [baselines_of(labelled(0, first + n, second + n)) for n in (0, 100, 200)]
    assert largest_array(np.concatenate(nights)) == 45
    assert largest_array(nights[0][:0]) == 0


def test_a_polish_that_spoils_the_fit_is_held_nearer_to_its_start():
    plane, sky = toy_plane(0), 30 * toy_sky(0, SHAPE)
    band = Band([with_data(plane, plane.operator.apply(sky))], SHAPE)
    spoiling = StandIn(lambda noisy, _: 0.7 * noisy)
    given = Given(band, lambda *_: spoiling, SolverSettings(without=frozenset({"points", "cores"})))
    first = replace(Problem.first(given, first_window(given)), start=sky[None], polish=True)
    polished = solve_given(given, first=first)[1]
    assert "divergence" in polished.acted
    assert polished.model.sum() == pytest.approx(sky.sum(), rel=0.02)
