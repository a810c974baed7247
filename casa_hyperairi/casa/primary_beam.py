"""CASA's own primary beam, without a pass of CASA's imager over the data.

CASA's beams are circular, so its imager is asked for one radial cut a frequency, on a
MeasurementSet of one row that names the same telescope.
"""

import logging
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyfit
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.casa.coordinates import pointing_pixel
from casa_hyperairi.casa.layout import Layout
from casa_hyperairi.casa.observation import Observation
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.errors import DataError

log = logging.getLogger(__name__)

_SAMPLES = 1024
_CENTRE = ("J2000", "0deg", "0deg")


@dataclass(frozen=True)
class PrimaryBeam:
    """The power pattern on the pixels of the cube."""

    frequencies: Vector
    """Hz, rising."""
    cuts: NDArray[np.float64]
    """The gain at each frequency and at equal steps of radius."""
    radius: Image
    """Each pixel's distance from the pointing, in those steps."""
    known: bool = True

    def at(self, frequency: float) -> Image:
        """Return the gain at the frequency of a channel, or at the reference frequency."""
        return self._spread(self._cut(frequency))

    def spectral_index(self, frequencies: Vector, reffreq: float) -> tuple[Image, Image]:
        """Return the index that the beam adds to a source's, and its least gain in the band."""
        cuts = np.array([self._cut(frequency) for frequency in frequencies])
        degree = min(2, len(frequencies) - 1)
        terms = polyfit(np.log(frequencies / reffreq), np.log(cuts.clip(min=1e-6)), degree)
        return self._spread(terms[1]), self._spread(cuts.min(axis=0))

    def _cut(self, frequency: float) -> Vector:
        cut: Vector = self.cuts[np.abs(self.frequencies - frequency).argmin()]
        return cut

    def _spread(self, cut: Vector) -> Image:
        return np.interp(self.radius, np.arange(len(cut)), cut).astype(np.float32)


def primary_beam(layout: Layout, vptable: str = "") -> PrimaryBeam:
    """Return the beam that tclean would use, or a gain of 1 where CASA has none."""
    (x, y), grid = pointing_pixel(layout), layout.grid
    east = (np.arange(grid.shape[0]) - x) * grid.cell[0]
    north = (np.arange(grid.shape[1]) - y) * grid.cell[1]
    radius = np.hypot(east[:, None], north).clip(max=1).astype(np.float32)
    step = max(float(radius.max()), *grid.cell) / (_SAMPLES - 1)
    frequencies = np.unique(np.round([*layout.axis.frequencies, layout.axis.reffreq]))
    telescope = layout.observation.telescope
    if vptable:
        _check_circular(Path(vptable))
    log.info("Evaluating CASA's primary beam for %s on a simulated row.", telescope)
    try:
        cuts = _radial_cuts(layout.observation, frequencies, step, vptable)
    except RuntimeError as error:
        if vptable:
            raise DataError(f"vptable: {vptable} has no beam for {telescope}: {error}") from error
        log.info("CASA has no primary beam for %r, so .pb is 1 (%s).", telescope, error)
        return PrimaryBeam(frequencies[:1], np.ones((1, 1)), radius, known=False)
    return PrimaryBeam(frequencies, cuts, radius / np.float32(step))


def _check_circular(vptable: Path) -> None:
    table = load_casatools().table()
    try:
        table.open(str(vptable))
        kinds = {table.getcell("pbdescription", row)["name"] for row in range(table.nrows())}
    except RuntimeError as error:
        raise DataError(f"vptable: {vptable} is not a table saved by vpmanager.") from error
    finally:
        table.done()
    if kinds & {"IMAGE", "REFERENCE"}:
        raise DataError(
            f"vptable: {vptable} holds images of beams, and only circular patterns are built. "
            "Image without it, and correct with impbcor."
        )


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
            cuts: NDArray[np.float64] = image.getchunk()[_SAMPLES:, 1, 0, :-1].T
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
        tool.setreferencepixel([_SAMPLES, 1], "direction")
        tool.setincrement([-step, step], "direction")
        coordinates = tool.torecord()
    finally:
        tool.done()
    return {
        "csys": coordinates,
        "imsize": [2 * _SAMPLES, 2],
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
