"""The outer loop, which is the only place where a reconstruction begins again.

A round minimises one frozen `Problem`. At its checkup, at its end, and if it diverges, the
revisers see the result in turn. The first that returns another problem starts the next round.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

from threadpoolctl import threadpool_limits

from casa_hyperairi.arrays import Cube, Mask
from casa_hyperairi.engine.calibration.settings import SelfCal
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.priors.prior import Prior
from casa_hyperairi.engine.revisers.bad_data import BadData
from casa_hyperairi.engine.revisers.calibration import SelfCalibration, Variation
from casa_hyperairi.engine.revisers.confinement import WithinIntensity, WithoutGhosts
from casa_hyperairi.engine.revisers.convex_start import ConvexStart
from casa_hyperairi.engine.revisers.cores import Cores
from casa_hyperairi.engine.revisers.depth import Depth
from casa_hyperairi.engine.revisers.negative import DeepAbsorption
from casa_hyperairi.engine.revisers.outside import OutsideSources
from casa_hyperairi.engine.revisers.retreat import Retreat
from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.revisers.weights import EvenWeights
from casa_hyperairi.engine.revisers.window import Window, first_window
from casa_hyperairi.engine.solver.checkpoint import Checkpoint
from casa_hyperairi.engine.solver.outcome import Progress, Solution
from casa_hyperairi.engine.solver.problem import Given, Problem, require_reach
from casa_hyperairi.engine.solver.resuming import resumed, stored_with
from casa_hyperairi.engine.solver.run import RoundResult, Run
from casa_hyperairi.engine.solver.safeguards.roster import check_names
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.stopwatch import Stopwatch

log = logging.getLogger(__name__)

MOST_ROUNDS = 12
"""After so many, only the essential revisers are asked. Each of those acts a few times at most."""
REVISERS: tuple[Reviser, ...] = (
    EvenWeights(),
    Retreat(),
    OutsideSources(),
    BadData(before_gains=True),
    SelfCalibration(turn=0),
    Variation(),
    Cores(),
    BadData(),
    WithinIntensity(),
    WithoutGhosts(),
    ConvexStart(),
    DeepAbsorption(),
    SelfCalibration(turn=1),
    Depth(),
    Window(),
)
"""A fault of the model is mended before it can be taken for bad data, and both before they can be
taken for a limit to the depth."""


def solve_given(
    given: Given,
    checkpoint: Checkpoint | None = None,
    observer: Callable[[Progress], None] | None = None,
    first: Problem | None = None,
) -> tuple[Band, Solution]:
    """Return the data terms that were fitted, and the solution, on all pixels. Collective.

    A stored `checkpoint` is taken up, and `niter` counts the iterations of its round too. Without
    one, the run begins with the `first` problem, or else with that which is given.
    """
    check_names(given.settings.without)
    # BLAS rounds differently on more threads, and the planes have threads of their own.
    with threadpool_limits(1, "blas"):
        run, revisions = resumed(given, checkpoint) or (_first_run(given, first), [])
        require_reach(given.band, run.problem.sources.positions + run.problem.window.corner)

        def keep(ended: bool) -> None:
            if checkpoint and (ended or checkpoint.due()):
                checkpoint.save(stored_with(run, revisions))

        while True:
            problem, result = run.problem, run.advance(observer, keep)
            name, revised = _revise(run, result, spent=len(revisions) >= MOST_ROUNDS)
            if revised is None and result.stage == "end":
                band, solution = result.on_all_pixels
                return band, replace(solution, rounds=1 + len(revisions))
            if revised is None:
                continue
            revisions.append(name)
            same = revised.band is problem.band and revised.convex == problem.convex
            prior, earlier = run.prior if same else None, run.state.record.acted
            del run, result, problem  # Free the last round's cubes before making the next one's.
            run = Run(revised, prior or revised.prior())
            del revised
            for safeguard in (*earlier, name):
                run.state.note(safeguard)


def solve_within(
    given: Given, band: Band, solution: Solution, observer: Callable[[Progress], None] | None = None
) -> tuple[Band, Solution]:
    """Solve again within `given.support`, unless a solution keeps to it already. Collective.

    The data that were left out stay so, and the depth is the same.
    """
    assert given.support is not None
    whole = solution.components.deposited(solution.model)
    if not band.anywhere(image[~mask] for image, mask in zip(whole, given.support, strict=True)):
        return band, solution
    log.info("Solving again within the mask.")
    settings = replace(
        given.settings,
        without=given.settings.without | {BadData.name, Variation.name},
        selfcal=SelfCal(),
    )
    given = replace(given, band=band, settings=settings, validation=solution.validation)
    band, again = solve_given(given, observer=observer)
    acted, rounds = (*solution.acted, *again.acted), solution.rounds + again.rounds
    return band, replace(
        again,
        flags=solution.flags,
        correction=solution.correction,
        acted=tuple(dict.fromkeys(acted)),
        rounds=rounds,
    )


def solve(
    band: Band,
    prior: Prior,
    settings: SolverSettings,
    *,
    start: Cube | None = None,
    start_components: Components | None = None,
    support: Mask | None = None,
    checkpoint: Checkpoint | None = None,
    observer: Callable[[Progress], None] | None = None,
    stopwatch: Stopwatch | None = None,
) -> Solution:
    """Solve a prepared band with a prior that is already built. Collective."""
    sky = None
    if start is not None or start_components is not None:
        pixels = band.zeros() if start is None else start
        sky = SkyCube(pixels, start_components or Components.none(len(pixels)))
    given = Given(band, lambda *_: prior, settings, sky, support, stopwatch or Stopwatch())
    return solve_given(given, checkpoint, observer)[1]


def _first_run(given: Given, first: Problem | None) -> Run:
    problem = first or Problem.first(given, first_window(given))
    return Run(problem, problem.prior())


def _revise(run: Run, result: RoundResult, spent: bool) -> tuple[str, Problem | None]:
    """Return the first reviser's name and problem that calls for another round."""
    for reviser in REVISERS:
        asked = result.stage in reviser.stages and (reviser.essential or not spent)
        if not asked or reviser.name in run.problem.settings.without:
            continue
        revised = reviser(run.problem, result)
        if revised and revised.is_solved_like(run.problem):
            run.state.problem = revised
        elif revised:
            return reviser.name, revised
    return "", None
