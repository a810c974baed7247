"""The baselines of a selection, and the antenna selections that hide some of them.

Hiding by selection needs no copy of a MeasurementSet and changes no flag.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from casa_hyperairi.casa.ms.request import Request, Selection
from casa_hyperairi.casa.ms.rows import open_part
from casa_hyperairi.casa.ms.selection import Indices, Part, select
from casa_hyperairi.casa.ms.tables import open_table
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.errors import DataError

FOLDS = 5
"""A fold is every fifth baseline in order of length. Fold 0 has the shortest."""

Pair: TypeAlias = tuple[int, int]
"""Two rows of an ANTENNA table, the lower first."""


@dataclass(frozen=True)
class Baseline:
    """Two stations. It is one baseline in every MeasurementSet that has antennas on them."""

    stations: frozenset[Hashable]
    name: str
    length: float
    """The mean projected length, in wavelengths."""


@dataclass(frozen=True)
class Baselines:
    """Those that have unflagged data in a selection, from the shortest to the longest."""

    request: Request
    by_length: tuple[Baseline, ...]
    places: tuple[dict[Pair, int], ...]
    """For each of the request's selections, where its pairs are in `by_length`."""

    @classmethod
    def of(cls, request: Request) -> "Baselines":
        sums: dict[frozenset[Hashable], list[float]] = defaultdict(lambda: [0.0, 0.0])
        names, ends = {}, []
        for selection in request.selections:
            labels, stations = _antennas(selection.vis)
            found = {}
            for part in select(selection, request.geometry.stokes):
                for (a, b), rows, total in _tracks(part):
                    key = found[a, b] = frozenset({stations[a], stations[b]})
                    names[key] = f"{labels[a]}-{labels[b]}"
                    sums[key] = [sums[key][0] + total, sums[key][1] + rows]
            ends.append(found)
        every = (Baseline(key, names[key], total / rows) for key, (total, rows) in sums.items())
        by_length = tuple(sorted(every, key=lambda baseline: baseline.length))
        place = {baseline.stations: k for k, baseline in enumerate(by_length)}
        places = tuple({pair: place[key] for pair, key in found.items()} for found in ends)
        return cls(request, by_length, places)

    def seen(self, fold: int = 0) -> list[str]:
        """Return `antenna`, one entry for each MeasurementSet, that leaves a fold out."""
        return self._selecting(set(range(FOLDS)) - {fold})

    def hidden(self, fold: int = 0) -> list[str]:
        """Return `antenna` for that fold alone."""
        return self._selecting({fold})

    def of_rows(self, vis: Path, first: Indices, second: Indices) -> Indices:
        """Return the place in `by_length` of rows with these antennas, or -1 if they have none."""
        known: dict[Pair, int] = {}
        for selection, places in zip(self.request.selections, self.places, strict=True):
            if selection.vis == vis:
                known |= places
        pairs, inverse = _distinct(first, second)
        return np.array([known.get(pair, -1) for pair in pairs], np.int64)[inverse]

    def _selecting(self, folds: set[int]) -> list[str]:
        texts = []
        for selection, places in zip(self.request.selections, self.places, strict=True):
            pairs = {pair for pair, place in places.items() if place % FOLDS in folds}
            if not pairs:
                raise DataError(
                    f"crosscheck: {selection.vis} has too few unflagged baselines to hide some. "
                    "Image without it."
                )
            texts.append(_antenna_text(pairs, _antennas(selection.vis)[0]))
            self._verify(replace(selection, antenna=texts[-1]), pairs)
        return texts

    def _verify(self, selection: Selection, pairs: set[Pair]) -> None:
        """A hidden baseline that slipped into an image would pass for a good prediction."""
        rows = np.concatenate([p.rows for p in select(selection, self.request.geometry.stokes)])
        with open_table(selection.vis) as table:
            found, _ = _distinct(table.getcol("ANTENNA1")[rows], table.getcol("ANTENNA2")[rows])
        if set(found) != pairs:
            raise DataError(
                f"crosscheck: CASA does not select the baselines of {selection.vis} by the numbers "
                "of their antennas. Give the antennas names that are not numbers."
            )


def _antennas(vis: Path) -> tuple[list[str], list[Hashable]]:
    """Return the names, and the stations: positions to the metre, if those tell them apart."""
    with open_table(vis, "ANTENNA") as table:
        names, positions = table.getcol("NAME").tolist(), table.getcol("POSITION").T
    places = [tuple(position) for position in positions.round().tolist()]
    counts = Counter(places)
    return names, [place if counts[place] == 1 else (place, k) for k, place in enumerate(places)]


def _tracks(part: Part) -> Iterator[tuple[Pair, int, float]]:
    """Yield pairs with the count of some unflagged rows and the sum of their lengths."""
    per_metre = part.window.frequencies.mean() / LIGHT_SPEED
    with open_part(part) as reader:
        for chunk in part.chunks():
            lengths = np.hypot(*reader.uvw(chunk)[:, :2].T) * per_metre
            flagged = reader.flags(chunk, part.window.channels).all(axis=(0, 2))
            good = ~flagged & np.isfinite(lengths) & (lengths > 0)
            pairs, inverse = _distinct(*(reader.column(f"ANTENNA{n}", chunk)[good] for n in (1, 2)))
            counts, sums = np.bincount(inverse), np.bincount(inverse, lengths[good])
            yield from zip(pairs, counts.tolist(), sums.tolist(), strict=True)


def _distinct(first: Indices, second: Indices) -> tuple[list[Pair], Indices]:
    codes = np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)
    distinct, inverse = np.unique(codes, return_inverse=True)
    return [divmod(code, 2**32) for code in distinct.tolist()], inverse


def _antenna_text(pairs: Iterable[Pair], names: list[str]) -> str:
    # CASA takes a number for a name wherever an antenna has that name. No name is this long.
    digits = max((len(name) + 1 for name in names if name.strip().isdigit()), default=1)
    partners = defaultdict(list)
    for first, second in sorted(pairs):
        partners[first].append(f"{second:0{digits}}")
    return ";".join(f"{first:0{digits}}&{','.join(rest)}" for first, rest in partners.items())
