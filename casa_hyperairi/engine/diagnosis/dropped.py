"""Telling the user of bad data, by the names that they know them by."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_hyperairi.engine.data.flags import Flags, Span
from casa_hyperairi.engine.faults.bad_data import MATERIAL, WILD, find_bad_data, impact
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.noise_level import NOISE_LIKE
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.terms.band import Band

_LISTED = 4
"""The most faults, and the most calls, that a warning spells out."""
_SAMPLE_SIZE = 5000
"""Visibilities, whose median is then known to 2%."""


class Names:
    """Those of data that came as arrays. A MeasurementSet has better ones, and a way to flag."""

    def span(self, span: Span) -> str:
        kind = ("all antennas", "antenna", "baseline")[len(span.antennas)]
        antennas = "&".join(map(str, span.antennas))
        return f"{kind} {antennas}".strip() + f" from {span.start:.10g} to {span.stop:.10g} s"

    def channels(self, frequencies: Sequence[float]) -> str:
        return f"the channels at {', '.join(f'{f:.10g}' for f in frequencies[:_LISTED])} Hz"

    def calls(self, flags: Flags, clip: float) -> list[dict[str, Any]]:
        """Return the arguments of the calls of flagdata that would flag the same."""
        return []


@dataclass(frozen=True)
class BadDataReport:
    """The same on every rank."""

    dropped: bool
    faults: list[str]
    calls: list[dict[str, Any]]
    share: float = 0.0
    """Of the residual's variance in the worst plane, if they were kept."""


def bad_data_report(band: Band, solution: Solution, names: Names, dropped: bool) -> BadDataReport:
    """Name what the run left out, or if it was to keep all, what it should have. Collective."""
    sky = SkyCube(solution.model, solution.components)
    skies, flags, share = [sky.plane(k) for k in range(len(band.planes))], solution.flags, 0.0
    rms = Misfit.of(band, solution.constraint, solution.residual).rms
    if not dropped and np.max(rms / band.rms) > NOISE_LIKE:
        flags = find_bad_data(band, skies)
        share = float(impact(band, skies, Flags(), flags)[0].max()) if flags else 0.0
        flags = flags if share >= MATERIAL else Flags()
    faults = [names.span(span) for span in flags.spans]
    if frequencies := sorted({f for found in flags.channels.values() for f in found}):
        faults.append(names.channels(frequencies))
    clip = 0.0
    if count := sum(map(len, flags.samples.values())):
        faults.append(f"{count:,} wild samples")
        samples = (
            t.sample(s.pixels, _SAMPLE_SIZE, s.points)
            for t, s in zip(band.terms, skies, strict=True)
        )
        typical = band.gather(float(np.median(abs(s.data - s.model))) for s in samples).max()
        clip = float(f"{np.sqrt(2 * WILD) * typical:.2g}")  # One hand has twice the variance.
    return BadDataReport(dropped, faults, names.calls(flags, clip), share)


def bad_data_warning(report: BadDataReport) -> str:
    if not report.faults:
        return ""
    more = len(report.faults) - _LISTED
    faults = "; ".join(report.faults[:_LISTED]) + (f"; and {more} more" if more > 0 else "")
    fate = "were left out" if report.dropped else "were kept, as baddata='keep' asks"
    return f"Data that no sky can explain {fate}: {faults}. {_remedy(report.calls)}"


def _remedy(calls: Sequence[dict[str, Any]]) -> str:
    if not calls:
        return "To flag them, give them a weight of 0."
    written = (", ".join(f"{key}={value!r}" for key, value in call.items()) for call in calls)
    text = "; ".join(f"flagdata({words})" for words in list(written)[:_LISTED])
    text += "; the rest are in summary['flagdata']" if len(calls) > _LISTED else ""
    clips = any(call.get("mode") == "clip" for call in calls)
    first = ", after a run with savemodel='modelcolumn'" if clips else ""
    return f"The MeasurementSet is unchanged. To flag them there{first}: {text}."
