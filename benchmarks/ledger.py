"""A benchmark's results, kept as JSON lines so that a stopped one goes on where it was."""

import argparse
import functools
import hashlib
import json
import os
import platform
import shutil
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import casa_hyperairi

Result: TypeAlias = dict[str, Any]
VERSION = 1


class Ledger:
    """The folder of a benchmark: results.jsonl, and a subfolder for each measurement."""

    def __init__(self, folder: Path, again: bool = False) -> None:
        self.folder, self._again = folder.resolve(), again
        self.folder.mkdir(parents=True, exist_ok=True)
        self._path = self.folder / "results.jsonl"

    def result(
        self,
        name: str,
        inputs: Any,
        measure: Callable[[Path], Result],
        serves: Callable[[Result], bool] = bool,
    ) -> Result:
        """Print and return the result for these inputs, measuring it only if it is not known.

        `measure` gets an empty folder, whose path is kept in the result as 'folder'. A known
        result is used if it `serves`.
        """
        key = digest([json.dumps([VERSION, name, inputs, hardware()], sort_keys=True).encode()])
        folder = self.folder / f"{name}-{key}"
        found = None if self._again or not folder.exists() else self._known().get(key)
        if found is None or not serves(found):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            found = {"name": name, **measure(folder), "version": VERSION, "key": key}
            with self._path.open("a") as file:
                print(json.dumps(found), file=file)
        print(json.dumps(found), flush=True)
        return found | {"folder": folder}

    def _known(self) -> dict[str, Result]:
        lines = self._path.read_text().splitlines() if self._path.exists() else []
        return {result["key"]: result for result in map(json.loads, lines)}


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options that every benchmark has."""
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    made.add_argument("out", type=Path, help="folder for results and products")
    made.add_argument("--again", action="store_true", help="measure what is already known")
    made.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a further parameter of thyperairi",
    )
    return made


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")


def digest(parts: Iterable[bytes]) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part)
    return hashed.hexdigest()[:8]


@functools.cache
def package_digest() -> str:
    """Return a digest of the code and weights, so that no result outlives them."""
    files = sorted(Path(casa_hyperairi.__file__).parent.rglob("*.*"))
    return digest(path.read_bytes() for path in files if "__pycache__" not in path.parts)


@functools.cache
def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} core{'s' * (cores != 1)} of {names[0] if names else platform.processor()}"
