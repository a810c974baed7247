"""The paper's plain iteration with no safeguard, run until its change is under 1e-5.

    python benchmarks/convergence.py CASE [key=value ...]

CASE is a folder that `casa-hyperairi simulate` made. The shelf is 'nonexpansive' unless given.
"""

import argparse
import json
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from ledger import Result
from safeguards import Trials

from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.engine import SAFEGUARDS
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.rounds import solve
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.report.case import Case

PLAIN = {"shelf": "nonexpansive", "accelerate": False, "tolerance": 1e-5, "niter": 10_000}


def main(argv: Sequence[str] | None = None) -> Result:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("case", type=Case.load)
    options.add_argument("set", nargs="*", help="parameters of thyperairi")
    args = options.parse_args(argv)
    with ExitStack() as stack, casa_log(speak=False):
        trials = Trials(args.case.parameters() | PLAIN | parse_assignments(args.set), stack)
        planes = [channel.plane for channel in trials.channels]
        band, settings = Band(planes, planes[0].dirty.shape), trials.settings
        bare = replace(settings.solver, without=frozenset(SAFEGUARDS))
        solution = solve(band, build_prior(band, settings.prior), bare)
    changes = np.array([row.change for row in solution.history])
    growth = changes[1:] / changes[:-1]
    result = args.case.score(solution.whole()) | {
        "stop_reason": solution.stop_reason,
        "iterations": solution.iterations,
        "changes": {n: changes[n - 1] for n in (10, 100, 1000, len(changes)) if n <= len(changes)},
        "rises": int((growth > 1).sum()),
        "greatest_ratio": {"value": growth.max(), "iteration": int(growth.argmax()) + 2},
    }
    print(json.dumps(result))
    return result


if __name__ == "__main__":
    main()
