"""Radial cuts through a telescope's primary beam: that of `vptable`, CASA's own, or MeerKAT's.

CASA's beams are circular, so its imager is asked for one cut a frequency, on a MeasurementSet of
one row that names the same telescope. That needs no pass over the data.
"""

import logging
import tempfile
from collections import deque
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.beams.meerkat import is_meerkat, meerkat_cuts
from casa_hyperairi.casa.log import alarms_as_warnings
from casa_hyperairi.casa.ms.observation import Observation
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.errors import DataError

log = logging.getLogger(__name__)

SAMPLES = 1024
"""The radii in a cut."""
_CENTRE = ("J2000", "0deg", "0deg")
_recent: deque[tuple[object, NDArray[np.float64]]] = deque(maxlen=8)
"""Cuts of CASA's own patterns, which take a third of a small run, for a script's next calls."""


def vptable_for(telescope: str, vptable: str) -> str:
    """Return `vptable` if it has a pattern for this telescope, or else ''."""
    if not vptable:
        return ""
    if telescope in (named := _telescopes_in(Path(vptable))):
        return vptable
    log.warning(
        "vptable has no pattern for %r, only for %s, so the telescope's usual beam is used. Give "
        "vpmanager the name exactly as the MeasurementSet spells it.",
        *(telescope, sorted(named)),
    )
    return ""


def telescope_cuts(
    observation: Observation, frequencies: Vector, step: float, vptable: str = ""
) -> NDArray[np.float64] | None:
    """Return the gain (frequencies, SAMPLES) at radii `step` apart, or None if it is not known."""
    manager = load_casatools().vpmanager()
    if vptable or manager.getvp(observation.telescope, freq=f"{frequencies[0]}Hz"):
        return casa_cuts(observation, frequencies, step, vptable)
    if is_meerkat(observation.telescope):
        return meerkat_cuts(observation, frequencies, np.arange(SAMPLES, dtype=float) * step)
    return None


def warn_of_unknown_beam(telescope: str) -> None:
    log.warning(
        "CASA has no primary beam for %r, so each dish is taken to be evenly lit, as in tclean. "
        "If it is not, fluxes away from its pointing will be wrong: give its beam in vptable.",
        telescope,
    )


def casa_cuts(
    observation: Observation, frequencies: Vector, step: float, vptable: str = ""
) -> NDArray[np.float64] | None:
    """Return the cuts of tclean's .pb, an Airy disk for an unknown telescope, or None."""
    telescope = observation.telescope
    key = telescope, observation.dish_diameter, frequencies.tolist(), step, vptable
    for known, cuts in _recent:
        if known == key:
            return cuts.copy()
    log.info("Evaluating CASA's primary beam for %s on a simulated row.", telescope)
    try:
        with alarms_as_warnings() as alarms:
            cuts = _radial_cuts(observation, frequencies, step, vptable)
    except RuntimeError as error:
        if vptable:
            raise DataError(f"vptable: {vptable} has no beam for {telescope}: {error}") from error
        log.info("CASA has no primary beam for %r (%s).", telescope, error)
        return None
    if not (vptable or alarms):
        _recent.append((key, cuts.copy()))
    return cuts


def _telescopes_in(vptable: Path) -> set[str]:
    """Return the telescopes that have a pattern, once the table is known to be of use."""
    table = load_casatools().table()
    try:
        table.open(str(vptable))
        kinds = {table.getcell("pbdescription", row)["name"] for row in range(table.nrows())}
        telescopes = set(map(str, table.getcol("telescope")))
    except RuntimeError as error:
        raise DataError(f"vptable: {vptable} is not a table saved by vpmanager.") from error
    finally:
        table.done()
    if kinds & {"IMAGE", "REFERENCE"}:
        raise DataError(
            f"vptable: {vptable} holds images of beams, and only circular patterns are built. "
            "Image without it, and correct with impbcor."
        )
    return telescopes


def _radial_cuts(
    observation: Observation, frequencies: Vector, step: float, vptable: str
) -> NDArray[np.float64]:
    casatools = load_casatools()
    imager, image = casatools.synthesisimager(), casatools.image()
    with tempfile.TemporaryDirectory(prefix="thyperairi-") as folder, ExitStack() as undo:
        if vptable:  # The imager loads it into the one vpmanager of the process.
            manager = casatools.vpmanager()
            manager.saveastable(f"{folder}/patterns")
            undo.callback(manager.loadfromtable, f"{folder}/patterns")
        vis, name = f"{folder}/row.ms", f"{folder}/cut"
        _observe_once(vis, observation, frequencies[0])
        # A table of frequencies needs two entries at least.
        axes = _cut_axes(observation, np.append(frequencies, frequencies[-1] + 1e3), step)
        try:
            imager.selectdata({"msname": vis, "readonly": True, "datacolumn": "data"})
            imager.defineimage(axes | {"imagename": name}, {"imagename": name, "vptable": vptable})
            imager.makepb()
            imager.done()
            image.open(f"{name}.pb", cache=False)
            cuts: NDArray[np.float64] = image.getchunk()[SAMPLES:, 1, 0, :-1].T
        finally:
            imager.done()
            image.done()
    if not (np.isfinite(cuts).all() and cuts[:, 0].all()):
        raise RuntimeError("its pattern is empty at these frequencies")
    peaks: NDArray[np.float64] = cuts.max(axis=1, keepdims=True)
    return cuts / peaks


def _cut_axes(observation: Observation, frequencies: Vector, step: float) -> dict[str, Any]:
    tool = load_casatools().coordsys().newcoordsys(direction=True, spectral=True, stokes=["I"])
    try:
        tool.settelescope(observation.telescope)
        tool.setspectral(frequencies={"value": frequencies, "unit": "Hz"})
        tool.setunits(["rad", "rad"], "direction")
        tool.setreferencepixel([SAMPLES, 1], "direction")
        tool.setincrement([-step, step], "direction")
        coordinates = tool.torecord()
    finally:
        tool.done()
    return {
        "csys": coordinates,
        "imsize": [2 * SAMPLES, 2],
        "nchan": len(frequencies),
        "specmode": "cube",
        "phasecenter": " ".join(_CENTRE),
    }


def _observe_once(vis: str, observation: Observation, frequency: float) -> None:
    casatools = load_casatools()
    simulator, measures = casatools.simulator(), casatools.measures()
    try:
        simulator.open(vis)
        simulator.setconfig(
            telescopename=observation.telescope,
            x=[0, 100],
            y=[0, 0],
            z=[0, 0],
            dishdiameter=[observation.dish_diameter] * 2,
            mount=["alt-az"],
            antname=["a", "b"],
            coordsystem="local",
            referencelocation=measures.observatory("VLA"),
        )
        simulator.setspwindow("band", f"{frequency}Hz", "1MHz", "1MHz", "LSRK", 1, "RR LL")
        simulator.setfeed("perfect R L", pol=[""])
        simulator.setfield("axis", measures.direction(*_CENTRE))
        simulator.setauto(0.0)
        simulator.settimes("1s", True, measures.epoch("UTC", "2020/03/01"))
        simulator.observe("axis", "band", "0s", "1s")
    finally:
        simulator.close()
