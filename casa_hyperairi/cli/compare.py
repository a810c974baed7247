"""`casa-hyperairi compare`."""

import argparse
import json
import math
import re
from typing import Any

from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.comparison.compare import compare
from casa_hyperairi.comparison.page import findings, table_rows

_NAMES = ("imagename", "tcleanname")
_PATHS = (*_NAMES, "truth", "outfile")


def main(argv: list[str]) -> int:
    parser = _parser()
    options = vars(parser.parse_intermixed_args(argv))
    as_json, words = options.pop("json"), options.pop("words")
    settings = [word for word in words if re.match(r"[a-z]+=", word)]
    options |= dict(zip(_NAMES, (word for word in words if word not in settings), strict=False))
    for setting in settings:
        key, _, text = setting.partition("=")
        options |= {key: text} if key in _PATHS else parse_assignments([setting])
    if "imagename" not in options or len(words) - len(settings) > len(_NAMES):
        parser.error("give the imagename of a thyperairi run, and at most one of tclean")
    figures = compare(**options)
    if as_json:
        print(json.dumps(_without_nan(figures)))
        return 0
    for label, ours, theirs in [("", "thyperairi", "tclean"), *table_rows(figures)]:
        print(f"{label:38}{ours:>18}{theirs:>18}")
    for finding in findings(figures):
        print(f"\n{finding}")
    print(f"\nPictures: {figures['page']}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="casa-hyperairi compare",
        usage="%(prog)s IMAGENAME [TCLEANNAME | key=value ...] [options]",
        description="Show thyperairi's products beside tclean's. Without TCLEANNAME, tclean is run "
        "with the same selection and weighting, and each key=value changes one of its parameters.",
    )
    parser.add_argument("words", nargs="*", help=argparse.SUPPRESS)
    parser.add_argument("--truth", default="", help="a simulated case, or a cube in Jy/pixel")
    parser.add_argument("--outfile", default="", help="the page (IMAGENAME.compare.html)")
    parser.add_argument("--tcleanseconds", type=float, help="the run time of TCLEANNAME")
    parser.add_argument(
        "--crosscheck",
        action="store_true",
        help="hide some baselines, image again with both, and see which predicts them better",
    )
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    return parser


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
