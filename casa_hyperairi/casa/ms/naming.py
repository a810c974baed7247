"""Antennas, times and channels as a user knows them, and as flagdata takes them."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from casa_hyperairi.casa.ms.executions import ANTENNAS_PER_MS
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.ms.tables import in_blocks, open_table
from casa_hyperairi.engine.data.flags import Flags, Span
from casa_hyperairi.engine.diagnosis.dropped import Names

_EPOCH = datetime(1858, 11, 17)
"""Of TIME, which counts seconds without leaps."""
_SLACK = 0.01
"""Seconds by which a range is widened, so that rounding leaves out neither end."""


class MsNames(Names):
    def __init__(self, layout: Layout) -> None:
        self._parts = [route.part for route in layout.routes]
        self._files = {part.ms: part.vis for part in self._parts}

    def span(self, span: Span) -> str:
        kind = ("all antennas", "antenna ", "baseline ")[len(span.antennas)]
        text = kind + "&".join(map(self.antenna, span.antennas))
        for vis in self._holding(span):
            scans = self._scans(vis, span)
            text += f" in scan {scans[0]}" + (f"~{scans[-1]}" if len(scans) > 1 else "")
            text += f" of {vis.name}" if len(self._files) > 1 else ""
        return f"{text}, {_timerange(span)}"

    def channels(self, frequencies: Sequence[float]) -> str:
        return "spw " + "; ".join(self._spw(frequencies).values())

    def calls(self, flags: Flags, clip: float) -> list[dict[str, Any]]:
        calls: list[dict[str, Any]] = []
        for span in flags.spans:
            antenna = (
                {"antenna": "&".join(map(self.antenna, span.antennas))} if span.antennas else {}
            )
            calls += [
                {"vis": str(vis), **antenna, "timerange": _timerange(span)}
                for vis in self._holding(span)
            ]
        frequencies = [f for found in flags.channels.values() for f in found]
        calls += [{"vis": str(vis), "spw": spw} for vis, spw in self._spw(frequencies).items()]
        for vis, column in {part.vis: part.column for part in self._parts}.items() if clip else ():
            residual = "residual" if column == "CORRECTED_DATA" else "residual_data"
            calls.append(
                {"vis": str(vis), "mode": "clip", "datacolumn": residual, "clipminmax": [0, clip]}
            )
        return calls

    def antenna(self, label: int) -> str:
        """Return its name, or its number if CASA's selection could not take the name."""
        (ms, number), name = divmod(label, ANTENNAS_PER_MS), self.name(label)
        return name if name.isalnum() and self._antennas[ms].count(name) == 1 else str(number)

    def name(self, label: int) -> str:
        ms, number = divmod(label, ANTENNAS_PER_MS)
        return self._antennas[ms][number] if number < len(self._antennas[ms]) else str(number)

    @cached_property
    def _antennas(self) -> dict[int, list[str]]:
        names = {}
        for ms, vis in self._files.items():
            with open_table(vis, "ANTENNA") as table:
                names[ms] = [str(name) for name in table.getcol("NAME")]
        return names

    def _holding(self, span: Span) -> list[Path]:
        if span.antennas:
            return [self._files[span.antennas[0] // ANTENNAS_PER_MS]]
        return [vis for vis in self._files.values() if self._scans(vis, span)]

    def _scans(self, vis: Path, span: Span) -> list[int]:
        found = set[int]()
        with open_table(vis) as table:
            for rows in (part.rows for part in self._parts if part.vis == vis):
                for times, scans in in_blocks(table, ["TIME", "SCAN_NUMBER"], rows):
                    found.update(np.unique(scans[(times >= span.start) & (times <= span.stop)]))
        return sorted(map(int, found))

    def _spw(self, frequencies: Sequence[float]) -> dict[Path, str]:
        """Return for each MeasurementSet the selection of its channels at these frequencies."""
        found: dict[Path, dict[int, set[int]]] = {}
        for part in self._parts if frequencies else ():
            window = part.window
            near = abs(window.frequencies[:, None] - frequencies).min(axis=1) < window.widths / 2
            if near.any():
                channels = found.setdefault(part.vis, {}).setdefault(window.spw, set())
                channels.update(window.channels[near].tolist())
        return {
            vis: ",".join(f"{spw}:{';'.join(map(str, sorted(c)))}" for spw, c in windows.items())
            for vis, windows in found.items()
        }


def _timerange(span: Span) -> str:
    ends = (_EPOCH + timedelta(seconds=t) for t in (span.start - _SLACK, span.stop + _SLACK))
    return "~".join(f"{end:%Y/%m/%d/%H:%M:%S.%f}"[:-3] for end in ends)
