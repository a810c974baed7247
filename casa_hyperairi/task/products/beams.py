"""The beams that images are restored with."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_hyperairi.casa.images.files import common_beam
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.restoration import encloses
from casa_hyperairi.engine.uncertainty.sharp import narrowed
from casa_hyperairi.task.results.summary import fitted_beams
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)

_OUTLYING = 1.5
"""A plane is named if its beam is this much wider than its frequency explains."""
_NOTICEABLE = 1.1
"""Such planes are warned of only if they widen the common beam by this factor."""


@dataclass(frozen=True)
class PlaneBeams:
    """One of each for every channel of the cube, or none if the run has no PSF."""

    fitted: list[Beam]
    restoring: list[Beam]
    sharp: list[Beam]
    """Those of .sharp."""

    @classmethod
    def of(cls, job: Job, summary: dict[str, Any]) -> "PlaneBeams":
        asked, fitted = job.settings.output.restoringbeam, _fill_gaps(fitted_beams(summary))
        restoring = [restoring_beam(asked, fitted)] * len(fitted) if asked and fitted else fitted
        if asked == "common" and fitted:
            _name_outlying_planes(summary, fitted, restoring[0])
        widest, share = restoring if asked == "common" else fitted, summary.get("sharpness") or 1
        return cls(fitted, restoring, [narrowed(beam, share) for beam in widest])


def restoring_beam(asked: Beam | str | None, fitted: list[Beam]) -> Beam:
    """Return the one beam for images with these fitted beams."""
    beam = asked if isinstance(asked, Beam) else common_beam(fitted)
    if not all(encloses(beam, other) for other in fitted):
        log.warning(
            "restoringbeam is narrower than the fitted beam, so the residual is added to "
            ".image as it is, in Jy per fitted beam."
        )
    return beam


def _fill_gaps(beams: list[Beam | None]) -> list[Beam]:
    """Give flagged channels the beam of median area, since CASA wants one on every plane."""
    known = sorted(filter(None, beams), key=lambda beam: beam.major * beam.minor)
    return [beam or known[len(known) // 2] for beam in beams] if known else []


def _name_outlying_planes(summary: dict[str, Any], fitted: list[Beam], common: Beam) -> None:
    """Warn of planes with few or short baselines, whose beams set that of all the others."""
    live = np.flatnonzero(summary["sumwt"])
    axes = np.array([[beam.major, beam.minor] for beam in fitted])[live]
    scaled = axes * np.array(summary["frequencies"])[live, None]
    usual = np.quantile(scaled, 0.5, axis=0, method="lower")
    outlying = live[(scaled > _OUTLYING * usual).any(axis=1)]
    if not (len(outlying) and len(others := np.setdiff1d(live, outlying))):
        return
    without = common_beam([fitted[channel] for channel in others])
    if (factor := max(common.major / without.major, common.minor / without.minor)) > _NOTICEABLE:
        log.warning(
            "Planes %s have few or only short baselines, and make the common beam %.1f times as "
            "wide as the others need (%.4g x %.4g arcsec). Flag them, or give restoringbeam.",
            *(outlying.tolist(), factor),
            *(math.degrees(width) * 3600 for width in (without.major, without.minor)),
        )
