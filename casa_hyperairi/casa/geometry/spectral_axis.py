"""The frequencies of the output channels."""

import logging
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.frames import UNCONVERTIBLE, Direction, Doppler
from casa_hyperairi.casa.ms.request import Selection, Spectral, one_of
from casa_hyperairi.casa.ms.selection import Part, SpectralWindow
from casa_hyperairi.casa.ms.tables import open_table, unlocked
from casa_hyperairi.casa.quantities import convert, positive
from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.engine.data.binning import Bins, split_band
from casa_hyperairi.errors import DataError, ParameterError

log = logging.getLogger(__name__)

_OUTFRAMES = ("LSRK", "LSRD", "BARY", "GEO", "TOPO", "GALACTO", "LGROUP", "CMB")
_CUBES = ("cube", "cubedata", "cubesource")
_VELTYPES = ("radio", "optical", "z", "ratio", "beta", "relativistic", "gamma")
SAME_CHANNEL = 0.01
"""Frequencies within this share of a channel's width are the same. No line shows such a shift."""
MOST_CUBE_CHANNELS = 200_000
"""Three times as many as the SKA's correlator gives. 'mvc' never has more planes than the data."""


@dataclass(frozen=True, eq=False)
class SpectralAxis:
    """In Hz, and in the order of the output channels, which may be that of falling frequency."""

    frequencies: Vector
    widths: Vector
    """Negative where the axis falls."""
    lows: Vector
    """A channel of the data belongs where low <= its frequency < high."""
    highs: Vector
    frame: str
    reffreq: float
    restfreq: float
    veltype: str
    interpolated: bool = False
    """The data are interpolated linearly on to the output channels, as in tclean's cubes."""
    bandwidth: float | None = None
    """Of the one channel of the band's maps, if that is not the span of the planes."""

    @property
    def linear(self) -> bool:
        line = np.linspace(self.frequencies[0], self.frequencies[-1], len(self.frequencies))
        return bool(np.allclose(self.frequencies, line, rtol=1e-13, atol=0))

    def has_channels(self, frequencies: Vector) -> bool:
        """Tell whether an image with these frequencies lies on this axis."""
        return frequencies.shape == self.frequencies.shape and bool(
            (abs(frequencies - self.frequencies) < SAME_CHANNEL * abs(self.widths)).all()
        )


def checked(spectral: Spectral) -> Spectral:
    """Return the request in its proper spelling, with rest and reference frequency in Hz or 0."""
    specmode = "mfs" if spectral.specmode == "cont" else spectral.specmode
    specmode = one_of("specmode", specmode, ("mvc", "mfs", *_CUBES))
    if spectral.nchan == 0 or spectral.nchan < -1:
        raise ParameterError(f"nchan={spectral.nchan} must be a number of planes, or -1.")
    if spectral.nchan > MOST_CUBE_CHANNELS and takes_cube_axis(
        replace(spectral, specmode=specmode)
    ):
        raise ParameterError(
            f"nchan={spectral.nchan} must be at most {MOST_CUBE_CHANNELS:,} in a cube. -1 takes "
            "every selected channel."
        )
    if specmode == "mfs" and (spectral.nchan > 1 or _has_grid(spectral)):
        log.info("specmode='mfs' makes one plane: nchan, start and width have no effect.")
    return replace(
        spectral,
        specmode=specmode,
        start=_place("start", spectral.start),
        width=_place("width", spectral.width),
        outframe=one_of("outframe", spectral.outframe or "LSRK", _OUTFRAMES),
        veltype=one_of("veltype", spectral.veltype or "radio", _VELTYPES),
        interpolation=one_of("interpolation", spectral.interpolation, ("linear", "nearest")),
        restfreq=_frequency("restfreq", spectral.restfreq),
        reffreq=_frequency("reffreq", spectral.reffreq),
    )


def output_frame(spectral: Spectral, parts: Sequence[Part]) -> str:
    if spectral.specmode == "cubedata":
        return "Undefined"
    frame = parts[0].window.frame
    return frame if frame in UNCONVERTIBLE else spectral.outframe


def band_axis(
    spectral: Spectral, parts: Sequence[Part], shifts: Sequence[Doppler], frame: str
) -> SpectralAxis:
    """Return the axis of 'mvc' or 'mfs', which takes in every selected channel."""
    pairs = [(part.window, shift.factors) for part, shift in zip(parts, shifts, strict=True)]
    low = min((w.frequencies - w.widths / 2).min() * factors.min() for w, factors in pairs)
    high = max((w.frequencies + w.widths / 2).max() * factors.max() for w, factors in pairs)
    middle = float(low + high) / 2
    reffreq = spectral.reffreq or middle
    if spectral.specmode == "mfs":
        width = max(high - low + 2 * abs(reffreq - middle), 1.0)
        bins = Bins(np.array([reffreq]), np.array([width]), np.array([low, high]))
    else:
        bins = _split(spectral.nchan, pairs)
    restfreq = spectral.restfreq or _rest_frequency(parts[0]) or middle
    borders = np.array([0, *bins.borders[1:-1], np.inf])
    edges = (borders[:-1], borders[1:])
    return SpectralAxis(
        bins.frequencies, bins.widths, *edges, frame, reffreq, restfreq, spectral.veltype
    )


def takes_cube_axis(spectral: Spectral) -> bool:
    return spectral.specmode in _CUBES or (spectral.specmode == "mvc" and _has_grid(spectral))


def cube_axis(
    spectral: Spectral, selections: Sequence[Selection], parts: Sequence[Part], centre: Direction
) -> SpectralAxis:
    """Return the axis that tclean's own code defines."""
    if unset := next((part for part in parts if not part.window.frame_is_set), None):
        raise DataError(
            f"vis: MEAS_FREQ_REF of spw {unset.window.spw} in {unset.vis} names no frame, and "
            "CASA needs one to define a cube. Set it to 5 (TOPO), or use specmode='mvc' "
            "without start and width."
        )
    coordinates, count = _define_image(spectral, selections, centre)
    record = next(value for key, value in coordinates.items() if key.startswith("spectral"))
    tool = load_casatools().coordsys()
    try:
        tool.fromrecord(coordinates)
        pixels = np.zeros((4, 2 * count + 1))
        pixels[3] = np.arange(2 * count + 1) / 2 - 0.5
        world = tool.toworldmany(pixels)["numeric"][3]
    finally:
        tool.done()
    frequencies, before, after = world[1::2], world[:-1:2], world[2::2]
    if not (np.isfinite(world).all() and frequencies.min() > 0 and (after != before).all()):
        raise ParameterError(f"{_wording(spectral)} does not give channels of positive frequency.")
    return SpectralAxis(
        frequencies,
        after - before,
        np.minimum(before, after),
        np.maximum(before, after),
        record["system"],
        spectral.reffreq or float(world[0] + world[-1]) / 2,
        float(record["restfreq"]),
        spectral.veltype,
        spectral.specmode != "mvc" and spectral.interpolation == "linear" and count > 1,
    )


def _split(nchan: int, pairs: Sequence[tuple[SpectralWindow, Vector]]) -> Bins:
    distinct = {
        (id(window), factors[0]): (window, factors[0]) for window, factors in pairs
    }.values()
    frequencies = np.concatenate([window.frequencies * factor for window, factor in distinct])
    widths = np.concatenate([window.widths * factor for window, factor in distinct])
    bins = split_band(frequencies, widths, nchan if nchan > 0 else None)
    if len(bins.frequencies) < nchan:
        count = len(bins.frequencies)
        log.warning("nchan=%d is more than the selected channels: making %d planes.", nchan, count)
    return bins


def _define_image(
    spectral: Spectral, selections: Sequence[Selection], centre: Direction
) -> tuple[dict[str, Any], int]:
    names = ("nchan", "start", "width", "outframe", "veltype")
    image = {name: getattr(spectral, name) for name in names} | {
        "imagename": "spectral-axis-that-is-never-written",
        "specmode": spectral.specmode if spectral.specmode in _CUBES else "cube",
        "imsize": [8, 8],
        "cell": ["1arcsec"],
        "phasecenter": f"{centre.frame} {centre.longitude:.17f}rad {centre.latitude:.17f}rad",
        "restfreq": [f"{spectral.restfreq!r}Hz"] if spectral.restfreq else [],
        "deconvolver": "hogbom",
    }
    if spectral.specmode == "cubesource":
        image["phasecenter"] = "TRACKFIELD"
    imager = load_casatools().synthesisimager()
    with ExitStack() as stack:
        views = [replace(s, vis=stack.enter_context(unlocked(s.vis))) for s in selections]
        try:
            for view in views:
                imager.selectdata(_selection_record(view))
            imager.defineimage(image, {"imagename": image["imagename"], "gridder": "standard"})
            coordinates = imager.getcsys()
            return coordinates.get("coordsys", coordinates), int(imager.updatenchan())
        except RuntimeError as error:
            reason = str(error).rpartition("\t")[2].strip()
            raise ParameterError(
                f"{_wording(spectral)} does not fit the selected data. The planes must overlap "
                f"them, and be no narrower than their channels. CASA says: {reason}"
            ) from error
        finally:
            imager.done()


def _selection_record(selection: Selection) -> dict[str, Any]:
    return {
        "msname": str(selection.vis),
        "field": selection.field,
        "spw": selection.spw,
        "timestr": selection.timerange,
        "uvdist": selection.uvrange,
        "antenna": selection.antenna,
        "scan": selection.scan,
        "obs": selection.observation,
        "state": selection.intent,
        "datacolumn": selection.datacolumn.lower(),
        "readonly": True,
        "usescratch": False,
    }


def _rest_frequency(part: Part) -> float:
    """Return the line that the SOURCE table gives for a part, or 0."""
    with open_table(part.vis) as table:
        if "SOURCE" not in table.keywordnames():
            return 0.0
    with open_table(part.vis, "FIELD") as table:
        source = table.getcell("SOURCE_ID", part.field)
    with open_table(part.vis, "SOURCE") as table:
        if "REST_FREQUENCY" not in table.colnames() or not table.nrows():
            return 0.0
        matches = np.isin(table.getcol("SPECTRAL_WINDOW_ID"), (-1, part.window.spw))
        for row in np.flatnonzero(matches & (table.getcol("SOURCE_ID") == source)).tolist():
            if table.iscelldefined("REST_FREQUENCY", row):
                lines = np.ravel(table.getcell("REST_FREQUENCY", row))
                if lines.size and lines[0] > 0:
                    return float(lines[0])
    return 0.0


def _place(name: str, value: Any) -> Any:
    """Return `start` or `width` if it can be read. CASA would pass over one that cannot."""
    if isinstance(value, dict) or value == "":
        return value
    if re.fullmatch(r"[-+]?\d+(\.0*)?", str(value).strip()):
        return int(float(value))
    if convert(value, "Hz", "m") is None and convert(value, "m/s", "m") is None:
        raise ParameterError(
            f"{name}={value!r} must be a number of channels, a frequency such as '1.4GHz' or a "
            "velocity such as '20km/s'."
        )
    return value


def _frequency(name: str, value: Any) -> float:
    return positive(name, value, "Hz") if value else 0.0


def _has_grid(spectral: Spectral) -> bool:
    return bool(spectral.start != "" or spectral.width != "")


def _wording(spectral: Spectral) -> str:
    names = ("specmode", "nchan", "start", "width")
    return ", ".join(f"{name}={getattr(spectral, name)!r}" for name in names)
