"""`casa-hyperairi simulate`."""

import argparse
import dataclasses
import json
import shlex

from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.simulation.simulation import Simulation, simulate


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="casa-hyperairi simulate",
        description="Simulate a wideband VLA observation of a known sky.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("folder", help="receives the MeasurementSets, the true sky and case.json")
    for option in dataclasses.fields(Simulation):
        flag, meaning = "--" + option.name.replace("_", "-"), option.metadata["help"]
        parser.add_argument(flag, type=type(option.default), default=option.default, help=meaning)
    options = vars(parser.parse_args(argv))
    with casa_log():
        case = simulate(options.pop("folder"), Simulation(**options))
    print(f"Wrote {case.rows * len(case.freqs):,} visibilities to {case.folder}. To image them:")
    parameters = case.parameters() | {"imagename": str(case.folder / "hyperairi")}
    words = [
        f"{name}={value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}"
        for name, value in parameters.items()
    ]
    print(shlex.join(["casa-hyperairi", "image", *words]))
    return 0
