"""Self-calibration in the task: its checks, its tables, and what the summary says of it."""

import itertools
import logging
from dataclasses import replace
from typing import Any

import numpy as np

from casa_hyperairi.casa.geometry.footprints import Neighbours
from casa_hyperairi.casa.ms.caltables import write_caltables
from casa_hyperairi.casa.ms.executions import ANTENNAS_PER_MS
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.ms.naming import MsNames
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.casa.ms.tables import distinct, in_blocks, open_table
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.calibration.settings import FEWEST_ANTENNAS, SelfCal
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.task.call.settings import Settings
from casa_hyperairi.task.products.workspace import CALIBRATION, Workspace
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)


def with_scans(settings: Settings, layout: Layout, refant: str) -> Settings:
    """Refuse what cannot be self-calibrated, and tell the solver when the scans begin."""
    if not settings.calibrates:
        return settings
    asked, axis = settings.solver.selfcal, layout.stokes_axis
    if axis[0] in POLARISED or (len(axis) > 1 and axis[0] != "I"):
        raise ParameterError(
            f"selfcal={asked.mode!r} solves its gains on Stokes I or on one hand, and cannot with "
            f"stokes={''.join(axis)!r}. Use stokes='I' or 'IQUV'."
        )
    starts: set[float] = set()
    for ms, (antennas, scans) in _selected(layout).items():
        if len(antennas) < (least := FEWEST_ANTENNAS + (asked.mode == "ap")):
            raise ParameterError(
                f"selfcal={asked.mode!r} needs at least {least} antennas, and the selected data "
                f"have {len(antennas)}. Select more, or use selfcal='none'."
            )
        _reference(layout, refant, ms, antennas)
        starts |= scans
    asked = replace(asked, scans=tuple(sorted(starts)))
    return replace(settings, solver=replace(settings.solver, selfcal=asked))


def has_tables(neighbours: Neighbours, settings: Settings) -> bool:
    return settings.calibrates and not neighbours.before


def corrected_by(job: Job, correction: object) -> Job:
    """Return the job that solves no gains, and reads its data corrected by any that are given."""
    solver = replace(job.settings.solver, selfcal=SelfCal())
    layout = replace(job.layout, gains=correction) if isinstance(correction, Gains) else job.layout
    return replace(job, settings=replace(job.settings, solver=solver), layout=layout)


def write_tables(job: Job, gains: Gains | None) -> None:
    """Write a G and a K table for each MeasurementSet, among the run's new products.

    If no gains were found they hold ones, so that a script can apply them all the same.
    """
    if gains is None:
        antennas = [label for own, _ in _selected(job.layout).values() for label in own]
        gains = Gains.unit(antennas, job.settings.solver.selfcal.scans[0])
    files, folder = _files(job.layout), job.workspace.path(CALIBRATION)
    references = {
        ms: _reference(job.layout, str(job.parameters["refant"]), ms, gains.antennas.tolist())
        for ms in files
    }
    groups = {
        a: gains.antennas // ANTENNAS_PER_MS == ms for ms, a in references.items() if a is not None
    }
    folder.mkdir()
    for ms, vis in files.items():
        reference = -1 if (label := references[ms]) is None else label % ANTENNAS_PER_MS
        write_caltables(gains.about(groups), vis, ms, reference, *(folder / n for n in _names(ms)))


def applycal_arguments(
    layout: Layout, workspace: Workspace
) -> dict[str, Any] | list[dict[str, Any]]:
    """Return those that apply the tables: for several MeasurementSets, a list with each one's."""
    if any(route.part.column == "CORRECTED_DATA" for route in layout.routes):
        log.warning(
            "The gains were solved on CORRECTED_DATA, which applycal would overwrite. Add the new "
            "tables to those that made it, or split it out first."
        )
    calls = [
        {
            "gaintable": [
                str(workspace.product(CALIBRATION).absolute() / name) for name in _names(ms)
            ],
            "interp": ["nearest"] * 2,
            "calwt": False,
            "applymode": "calonly",
        }
        for ms in _files(layout)
    ]
    return calls if len(calls) > 1 else calls[0]


def _names(ms: int) -> tuple[str, str]:
    return f"{ms}.G", f"{ms}.K"


def _files(layout: Layout) -> dict[int, Any]:
    return {route.part.ms: route.part.vis for route in layout.routes}


def _selected(layout: Layout) -> dict[int, tuple[list[int], set[float]]]:
    """Return for each MeasurementSet the labels of its antennas, and when its scans begin."""
    found = {}
    for ms, vis in _files(layout).items():
        antennas, scans = set[int](), dict[float, int]()
        with open_table(vis) as table:
            for rows in (route.part.rows for route in layout.routes if route.part.ms == ms):
                antennas.update(distinct(table, ["ANTENNA1", "ANTENNA2"], rows).tolist())
                for times, numbers in in_blocks(table, ["TIME", "SCAN_NUMBER"], rows):
                    times, firsts = np.unique(times, return_index=True)
                    scans.update(zip(times.tolist(), numbers[firsts].tolist(), strict=True))
        begins = {next(run) for _, run in itertools.groupby(sorted(scans), scans.get)}
        found[ms] = [antenna + ms * ANTENNAS_PER_MS for antenna in sorted(antennas)], begins
    return found


def _reference(layout: Layout, refant: str, ms: int, antennas: list[int]) -> int | None:
    """Return the label of the first antenna of a list that has data. Names come before numbers."""
    wanted = [word.strip() for word in refant.split(",") if word.strip()]
    own, names = [a for a in antennas if a // ANTENNAS_PER_MS == ms], MsNames(layout)
    known = {str(a % ANTENNAS_PER_MS): a for a in own} | {names.name(a): a for a in own}
    if wanted and not known.keys() & wanted:
        raise ParameterError(
            f"refant={refant!r} names no antenna with selected data in {_files(layout)[ms]}. "
            f"Choose from {', '.join(map(names.name, own))}, or leave it empty."
        )
    return next((known[word] for word in wanted if word in known), None)
