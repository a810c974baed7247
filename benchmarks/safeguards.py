"""What each safeguard gains: every one is left out in turn, on scenes and on real observations.

    python benchmarks/safeguards.py OUT [--scenes bright wide] [--seeds 2]
        [--observation "vis=target.ms cell=0.05arcsec imsize=200"] [--set deconvolver=usara]

Scenes are scored against their sky, at the beam. Of an observation a fifth of the baselines are
hidden, and its misfit is the weighted mean square of their data less the model, where noise alone
gives 1. Each data set is read and gridded once, and a safeguard that never acted is not left out.
"""

import shlex
from collections.abc import Callable, Sequence
from contextlib import ExitStack, chdir
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from everyday import add_scene_options
from ledger import Ledger, Result, package_digest, parser, print_table

from casa_hyperairi import HyperAiriError
from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.casa.ms.layout import survey
from casa_hyperairi.casa.ms.planes import Channel, read_planes
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.comparison.baselines import Baselines
from casa_hyperairi.engine import SAFEGUARDS
from casa_hyperairi.engine.communicator import Serial
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.rounds import solve
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.parallel.layout import threads_per_rank
from casa_hyperairi.report.beam_scores import score_at_beam
from casa_hyperairi.simulation.scenes import SCENES
from casa_hyperairi.task.call.compatibility import translate
from casa_hyperairi.task.call.entry import checked_parameters
from casa_hyperairi.task.call.settings import Settings, parse_settings

ALL = "all"
"""The name of the run that has every safeguard."""
FORMS = {"beam": ".1f", "faint": ".1f", "flux": ".2f", "misfit": ".5g", "residual": ".2f"}
_SAMPLED = 50_000
"""About so many hidden visibilities a plane are predicted."""


class Trials:
    """One data set, gridded once, and solved with any safeguards."""

    def __init__(self, parameters: Result, stack: ExitStack) -> None:
        self.settings = _settings(parameters)
        self.channels = _read(self.settings, stack, for_solver=True)

    def solve(self, without: str) -> Solution:
        planes, threads = [c.plane for c in self.channels], _threads(self.settings)
        band = Band(planes, planes[0].dirty.shape, nthreads=threads)
        solver = replace(self.settings.solver, without=frozenset({without} - {ALL}))
        return solve(band, build_prior(band, self.settings.prior), solver)


Judge = Callable[[Solution], Result]
Prepare = Callable[[ExitStack], tuple[Trials, Judge]]


class DataSet:
    """Measures runs on data that are only made or read if some result is not yet known."""

    def __init__(self, prepare: Prepare, stack: ExitStack) -> None:
        self._prepare, self._stack = prepare, stack

    @cached_property
    def _prepared(self) -> tuple[Trials, Judge]:
        return self._prepare(self._stack)

    def measure(self, without: str) -> Result:
        trials, judge = self._prepared
        try:
            solution = trials.solve(without)
        except (HyperAiriError, ValueError, OverflowError) as error:
            return {"failed": str(error), "acted": list(SAFEGUARDS)}
        if not np.isfinite(solution.residual).all():
            return {"failed": "The model is not finite.", "acted": list(SAFEGUARDS)}
        rms = solution.residual.std(axis=(1, 2), dtype=float) / [c.rms for c in trials.channels]
        figures = {"residual": float(rms.mean()), "iterations": solution.iterations}
        return judge(solution) | figures | {"acted": sorted(solution.acted)}


def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, Result]]:
    options = parser(__doc__)
    add_scene_options(options)
    options.add_argument("--observation", action="append", default=[], metavar="PARAMETERS")
    args = options.parse_args(argv)
    ledger, extra = Ledger(args.out, args.again), parse_assignments(args.set)
    sets = {
        f"{name}-{seed}": (None, _scene(name, seed, ledger.folder, extra))
        for name in args.scenes
        for seed in range(args.seeds)
    }
    for words in args.observation:
        given = parse_assignments(shlex.split(words))
        vis = _settings(given).request.selections[0].vis
        given = given | {"vis": checked_parameters(given | {"imagename": "unused"})["vis"]}
        stamp = max((file.stat().st_mtime for file in vis.glob("table.f*")), default=0)
        name = vis.stem if vis.stem not in sets else f"{vis.stem}-{len(sets)}"
        sets[name] = ([given, stamp], _observation(given | extra))
    with chdir(ledger.folder), casa_log(speak=False):
        results = {
            name: _leave_each_out(ledger, name, [inputs, args.set, package_digest()], prepare)
            for name, (inputs, prepare) in sets.items()
        }
    _print(results)
    return results


def _leave_each_out(ledger: Ledger, name: str, inputs: list, prepare: Prepare) -> dict[str, Result]:
    with ExitStack() as stack:
        data = DataSet(prepare, stack)

        def result(without: str) -> Result:
            return ledger.result(f"{name}-{without}", inputs, lambda _: data.measure(without))

        whole = result(ALL)
        return {ALL: whole} | {guard: result(guard) for guard in whole["acted"]}


def _scene(name: str, seed: int, out: Path, extra: Result) -> Prepare:
    def prepare(stack: ExitStack) -> tuple[Trials, Judge]:
        case = SCENES[name].simulate(out / f"{name}-{seed}", seed)
        trials = Trials(SCENES[name].parameters(case) | extra, stack)
        beams = [channel.beam for channel in trials.channels]
        return trials, lambda solution: score_at_beam(case, solution.whole(), beams)

    return prepare


def _observation(parameters: Result) -> Prepare:
    def prepare(stack: ExitStack) -> tuple[Trials, Judge]:
        settings = _settings(parameters)
        layout = survey(settings.request)
        # Neither part of the data may choose a cell of its own.
        fixed = parameters | {"cell": [f"{side!r}rad" for side in layout.grid.cell]}
        baselines = Baselines.of(settings.request)
        trials = Trials(fixed | {"antenna": baselines.seen()}, stack)
        unseen = _read(_settings(fixed | {"antenna": baselines.hidden()}), stack, for_solver=False)
        return trials, lambda solution: _against_hidden(solution, trials.channels, unseen)

    return prepare


def _against_hidden(solution: Solution, seen: list[Channel], unseen: list[Channel]) -> Result:
    places, squares = {channel.index: k for k, channel in enumerate(seen)}, []
    for channel in unseen:
        if (k := places.get(channel.index)) is not None:
            sample = channel.sample(solution.model[k], _SAMPLED, solution.components.plane(k))
            squares.append(sample.weight * np.abs(sample.data - sample.model) ** 2 / 2)
    flux = solution.whole().sum(dtype=float) / len(seen)
    return {"misfit": float(np.concatenate(squares).mean()), "flux": float(flux)}


def _settings(parameters: Result) -> Settings:
    return parse_settings(translate(checked_parameters(parameters | {"imagename": "unused"})))


def _read(settings: Settings, stack: ExitStack, for_solver: bool) -> list[Channel]:
    layout = survey(settings.request)
    reading = read_planes(layout, layout.rising, solve=for_solver, nthreads=_threads(settings))
    return [channel for channel in stack.enter_context(reading).channels if not channel.blank]


def _threads(settings: Settings) -> int:
    return threads_per_rank(Serial(), settings.nthreads)


def _print(results: dict[str, dict[str, Result]]) -> None:
    def cell(result: Result | None, keys: list[str]) -> str:
        if result is None or "failed" in result:
            return "failed" if result else ""
        return " / ".join(f"{result[key]:{FORMS[key]}}".replace("nan", "-") for key in keys)

    header = ["With all", *(f"Without {guard}" for guard in SAFEGUARDS)]
    tables = {
        "Scene: SNR at the beam / faint SNR / flux": ["beam", "faint", "flux"],
        "Observation: hidden misfit / residual over noise / Jy": ["misfit", "residual", "flux"],
    }
    for (title, keys), real in zip(tables.items(), (False, True), strict=True):
        rows = [
            [name, *(cell(runs.get(without), keys) for without in (ALL, *SAFEGUARDS))]
            for name, runs in results.items()
            if (name.rpartition("-")[0] not in SCENES) == real
        ]
        if rows:
            print_table([title, *header], rows)
    print("\nAn empty cell means that the safeguard never acted, so the result is the first.")


if __name__ == "__main__":
    main()
