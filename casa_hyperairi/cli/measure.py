"""`casa-hyperairi measure`."""

import argparse
import json

from casa_hyperairi.analysis.measure import measure


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="casa-hyperairi measure",
        description="Print the figures of a region and their errors, as JSON.",
    )
    parser.add_argument("imagename", help="that of a run with nrealizations")
    parser.add_argument("region", nargs="?", default="", help="CRTF text or a file of it")
    parser.add_argument("--pbcor", action="store_true", help="take out the primary beam")
    parser.add_argument("--stokes", default="", help="default: the first of the run's")
    text = json.dumps(measure(**vars(parser.parse_args(argv))))
    print(json.dumps(json.loads(text, parse_constant=lambda _: None), indent=1))
    return 0
