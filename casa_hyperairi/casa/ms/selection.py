"""Which rows, channels and correlations of a MeasurementSet a selection means."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.casa.ms.request import Selection, one_of
from casa_hyperairi.casa.ms.stokes import hands_of, needed_for, stokes_axis
from casa_hyperairi.casa.ms.tables import ROWS_PER_BLOCK, open_ms, open_table
from casa_hyperairi.engine.communicator import Communicator, Serial
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.parallel.parcels import shared_out

log = logging.getLogger(__name__)

Indices = NDArray[np.int64]
Rows = NDArray[np.signedinteger[Any]]
"""Their numbers, rising. They are all that a job holds for each row, so 32 bits do if they can."""

_CORRELATIONS = ("?", "I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY")
_FRAME_NAMES = ("REST", "LSRK", "LSRD", "BARY", "GEO", "TOPO", "GALACTO", "LGROUP", "CMB")
_FRAMES = dict(enumerate(_FRAME_NAMES)) | {64: "Undefined"}
_PARSER_NAMES = {
    "field": "field",
    "spw": "spw",
    "timerange": "time",
    "uvrange": "uvdist",
    "antenna": "baseline",
    "scan": "scan",
    "observation": "observation",
    "intent": "scanintent",
}
_NEEDED_COLUMNS = ("UVW", "FLAG", "WEIGHT", "DATA_DESC_ID")
_VALUES_PER_CHUNK = 2**20
_FEWEST_ROWS_PER_CHUNK = 512
"""Chunks are small enough to bound memory, and large enough to hide a call's overhead."""


@dataclass(frozen=True, eq=False)
class SpectralWindow:
    """The selected channels and correlations of one row of DATA_DESCRIPTION."""

    spw: int
    channels: Indices
    """In order of rising frequency."""
    frequencies: Vector
    """Hz, as are the widths, which are positive."""
    widths: Vector
    frame: str
    frame_is_set: bool
    """Some writers leave its code unset. They record frequencies as observed, which is TOPO."""
    correlations: tuple[str, ...]
    stokes: str
    """The plane of the Stokes axis that is read."""
    summed: bool
    """The weights of the hands add up. In tclean they do only when Stokes I is imaged alone."""

    @property
    def hands(self) -> tuple[int, ...]:
        """The one or two correlations that are combined, or none if the window lacks them."""
        return tuple(hands_of(self.correlations, self.stokes))

    @property
    def factors(self) -> tuple[complex, ...]:
        """What the Stokes parameter is multiplied by in each of `hands`."""
        return tuple(hands_of(self.correlations, self.stokes).values())

    @property
    def counted(self) -> int:
        """How many times the hands' mean weight a visibility gets."""
        return len(self.hands) if self.summed else 1

    @property
    def parallel_hands(self) -> tuple[int, ...]:
        """Those whose mean weight counts, in tclean whichever correlations are imaged."""
        return tuple(hands_of(self.correlations, "I")) or self.hands


@dataclass(frozen=True, eq=False)
class Part:
    """The selected cross-correlations of one field in one spectral window."""

    vis: Path
    column: str
    field: int
    window: SpectralWindow
    rows: Rows
    ms: int = 0
    """The place of `vis` in the list that was given."""

    def chunks(self) -> Iterator[slice]:
        """Split the rows into runs that can be read at once."""
        width = (np.ptp(self.window.channels) + 1) * len(self.window.correlations)
        size = max(_FEWEST_ROWS_PER_CHUNK, _VALUES_PER_CHUNK // int(width))
        for first in range(0, len(self.rows), size):
            yield slice(first, min(first + size, len(self.rows)))


def select(
    selection: Selection, stokes: str, ms: int = 0, comm: Communicator | None = None
) -> list[Part]:
    """Return the parts by field and then by data description. There is at least one. Collective."""
    vis, comm = selection.vis, comm or Serial()
    with open_table(vis) as table:
        column = _data_column(table, selection)
        (parsed,) = shared_out(comm, partial(_parse, table=table), [selection])
        chosen, channel_ranges = parsed or (None, None)
        groups = _by_field_and_description(table, chosen, comm)
        if not groups:
            raise DataError(f"vis: the data selected from {vis} hold only autocorrelations.")
        windows = {
            description: _window(vis, description, channel_ranges, stokes)
            for description in sorted({description for _, description in groups})
        }
    axis = stokes_axis(stokes)
    for name in axis:
        _check_hands(vis, list(windows.values()), name, stokes)
    return [
        Part(vis, column, field, windows[description], rows, ms)
        for (field, description), rows in groups.items()
        if any(hands_of(windows[description].correlations, name) for name in axis)
    ]


def _by_field_and_description(
    table: Any, chosen: Mask | None, comm: Communicator
) -> dict[tuple[int, int], Rows]:
    """Return the chosen rows that are cross-correlations."""
    found, count = defaultdict(list), table.nrows()

    def runs(start: int) -> list[tuple[int, int, Rows]]:
        size = min(ROWS_PER_BLOCK, count - start)
        names = "ANTENNA1", "ANTENNA2", "FIELD_ID", "DATA_DESC_ID"
        first, second, fields, descriptions = (table.getcol(name, start, size) for name in names)
        rows = np.flatnonzero((first != second) & (chosen is None or chosen[start : start + size]))
        rows = rows[np.lexsort((descriptions[rows], fields[rows]))]
        changes = np.flatnonzero(np.diff(fields[rows]) | np.diff(descriptions[rows])) + 1
        kind = np.int32 if count < 2**31 else np.int64
        return [
            (int(fields[run[0]]), int(descriptions[run[0]]), (run + start).astype(kind))
            for run in np.split(rows, changes)
            if run.size
        ]

    for field, description, rows in chain(*shared_out(comm, runs, range(0, count, ROWS_PER_BLOCK))):
        found[field, description].append(rows)
    return {key: np.concatenate(found.pop(key)) for key in sorted(found)}


def _data_column(table: Any, selection: Selection) -> str:
    wanted = one_of("datacolumn", selection.datacolumn or "corrected", ("corrected", "data"))
    columns = table.colnames()
    if missing := [name for name in _NEEDED_COLUMNS if name not in columns]:
        raise DataError(f"vis: {selection.vis} is not a MeasurementSet: it has no {missing[0]}.")
    if not table.nrows():
        raise DataError(f"vis: {selection.vis} has no rows.")
    if wanted == "corrected" and "CORRECTED_DATA" in columns:
        return "CORRECTED_DATA"
    if "DATA" not in columns:
        remedy = "Use datacolumn='corrected'." if "CORRECTED_DATA" in columns else ""
        raise DataError(f"vis: {selection.vis} has no DATA column of visibilities. {remedy}")
    if wanted == "corrected":
        log.info("%s has no CORRECTED_DATA: imaging DATA.", selection.vis)
    return "DATA"


def _parse(selection: Selection, table: Any) -> tuple[Mask, Indices | None] | None:
    """Return which rows and the (spw, first, last, step) that CASA's parser selects, if any."""
    given = {name: text for name in _PARSER_NAMES if (text := getattr(selection, name).strip())}
    if not given:
        return None
    with open_ms(selection.vis) as tool:
        try:
            found = tool.msselect({_PARSER_NAMES[name]: text for name, text in given.items()})
            reason = "" if found and tool.nrow(True) else "no row matches"
        except RuntimeError as error:
            reason = "no row matches" if "zero rows" in str(error) else str(error).strip()
        if reason:
            wording = ", ".join(f"{name}={text!r}" for name, text in given.items())
            raise ParameterError(
                f"{wording} selects nothing in {selection.vis}: {reason}. See listobs."
            )
        # If the table refers to the rows of another, the tool gives their numbers in that one.
        rows = np.isin(table.rownumbers(), tool.range(["rows"])["rows"])
        return rows, tool.msselectedindices()["channel"] if "spw" in given else None


def _window(
    vis: Path, description: int, channel_ranges: Indices | None, stokes: str
) -> SpectralWindow:
    with open_table(vis, "DATA_DESCRIPTION") as table:
        spw = int(table.getcell("SPECTRAL_WINDOW_ID", description))
        polarization = int(table.getcell("POLARIZATION_ID", description))
    with open_table(vis, "POLARIZATION") as table:
        codes = table.getcell("CORR_TYPE", polarization)
    with open_table(vis, "SPECTRAL_WINDOW") as table:
        frequencies, widths = (table.getcell(name, spw) for name in ("CHAN_FREQ", "CHAN_WIDTH"))
        frame = _FRAMES.get(int(table.getcell("MEAS_FREQ_REF", spw)))
    channels = np.arange(len(frequencies))
    if channel_ranges is not None:
        ranges = [row[1:] for row in channel_ranges if row[0] == spw]
        channels = np.unique(np.concatenate([channels[a : b + 1 : c or 1] for a, b, c in ranges]))
    channels = channels[np.argsort(frequencies[channels], kind="stable")]
    if not (np.isfinite(frequencies[channels]) & (frequencies[channels] > 0)).all():
        raise DataError(f"vis: spw {spw} of {vis} has frequencies that are not above zero.")
    names = tuple(_CORRELATIONS[code if 0 < code < len(_CORRELATIONS) else 0] for code in codes)
    band = (channels, frequencies[channels], np.abs(widths[channels]))
    axis = stokes_axis(stokes)
    return SpectralWindow(spw, *band, frame or "TOPO", bool(frame), names, axis[0], axis == ("I",))


def _check_hands(vis: Path, windows: list[SpectralWindow], name: str, stokes: str) -> None:
    lacking = [window for window in windows if not hands_of(window.correlations, name)]
    if len(lacking) == len(windows):
        present = " ".join(sorted({name for window in windows for name in window.correlations}))
        raise DataError(
            f"vis: {vis} has no {needed_for(name)} correlations, so stokes={stokes!r} cannot be "
            f"imaged from it. The selected data hold only {present}."
        )
    if lacking:
        log.warning(
            "Leaving out rows of spw %s of %s with no %s correlations.",
            *(", ".join(str(window.spw) for window in lacking), vis, needed_for(name)),
        )
