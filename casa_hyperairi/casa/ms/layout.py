"""The shape of the job, from the metadata alone: cheap, the same on every rank, and checked."""

import logging
import math
import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.beams.mosaic import Aimed, beam_fingerprint, check_reach, divide_by_beam
from casa_hyperairi.casa.beams.pointings import (
    dish_sizes,
    report_phase_shifts,
    warn_of_unlike_beams,
)
from casa_hyperairi.casa.geometry import spectral_axis
from casa_hyperairi.casa.geometry.fields import Field, first_body, read_fields, report_tracking
from casa_hyperairi.casa.geometry.frames import Direction, Doppler, Site
from casa_hyperairi.casa.geometry.resampling import Tap, taps
from casa_hyperairi.casa.geometry.source_frame import source_doppler
from casa_hyperairi.casa.geometry.spectral_axis import SpectralAxis
from casa_hyperairi.casa.ms.observation import Observation, describe, phase_centre
from casa_hyperairi.casa.ms.request import Geometry, Mosaic, Request, Selection, Spectral, one_of
from casa_hyperairi.casa.ms.rows import open_part
from casa_hyperairi.casa.ms.scheme import weighting_scheme
from casa_hyperairi.casa.ms.selection import Part, select
from casa_hyperairi.casa.ms.stokes import STOKES, stokes_axis
from casa_hyperairi.casa.ms.tables import distinct, open_table
from casa_hyperairi.casa.quantities import positive
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.communicator import Communicator, Serial
from casa_hyperairi.engine.data.averaging import FEWEST_CHANNELS, FEWEST_VISIBILITIES, Averaging
from casa_hyperairi.engine.data.weighting import Scheme
from casa_hyperairi.engine.image.figures import ARCSEC
from casa_hyperairi.engine.image.grid import Grid
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.engine.terms.mosaic.pointing import Pointing
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.parallel.parcels import shared_out

log = logging.getLogger(__name__)


Subtrahend = Callable[[int], NDArray[np.complex64]]
"""Gives visibilities (rows, channels) for the number of a chunk, about the data's own centre."""


@dataclass(frozen=True, eq=False)
class Route:
    """A part of the data, and how it reaches the image."""

    part: Part
    rotation: Vector | None
    """Turns its uvw into those towards the centre of the image. None if they are the same."""
    doppler: Doppler
    taps: dict[int, Tap]
    """For each output channel that it reaches."""
    pointing: Pointing | None = None
    """In a mosaic, the one beam through which all its rows saw the sky."""

    def recentre(self, uvw: Vector) -> tuple[Vector, Vector | None]:
        """Return uvw towards the image's centre and, if that is not the field's, the gain in w."""
        if self.rotation is None:
            return uvw, None
        turned = np.einsum("ij,nj->ni", self.rotation, uvw)
        return turned, turned[:, 2] - uvw[:, 2]


@dataclass(frozen=True, eq=False)
class Layout:
    grid: Grid
    use_w: bool
    centre: Direction
    pointing: Direction
    """Where the first field's dishes pointed, in the frame of the image."""
    stokes: str
    """The plane of `stokes_axis` that the routes read."""
    stokes_axis: tuple[str, ...]
    either_hand: bool
    """One unflagged hand is enough: stokes='pseudoI'."""
    axis: SpectralAxis
    observation: Observation
    scheme: Scheme
    routes: tuple[Route, ...]
    fingerprint: dict[str, Any]
    """Tells this job from another, but for the values of the data, which channels digest."""
    mosaic: Mosaic | None = None
    subtracted: Callable[[Route, slice], AbstractContextManager[Subtrahend]] | None = None
    """What to take from a span of a route's channels as they are read: the other fields' models."""
    gains: Gains | None = None
    """What the data are corrected by as they are read."""
    for_selfcal: bool = False
    """Whether to keep what a fit of gains needs besides the data."""
    reach: float = math.inf
    """The sky that averaging is to keep whole, in widths of the image. Infinity is no averaging."""

    @property
    def cube_shape(self) -> tuple[int, int, int]:
        return (*self.grid.shape, len(self.axis.frequencies))

    @property
    def stokes_index(self) -> int:
        """Where the Stokes parameter that the routes read lies on the products' axis."""
        return self.stokes_axis.index(self.stokes)

    def for_stokes(self, name: str) -> "Layout":
        """Return the layout that reads another plane of the Stokes axis."""
        windows = {route.part.window for route in self.routes}
        turned = {window: replace(window, stokes=name) for window in windows}
        routes = tuple(
            replace(route, part=replace(route.part, window=turned[route.part.window]))
            for route in self.routes
            if turned[route.part.window].hands
        )
        return replace(self, stokes=name, routes=routes)

    @cached_property
    def rising(self) -> list[int]:
        """The output channels in order of rising frequency."""
        return [int(channel) for channel in np.argsort(self.axis.frequencies)]

    @cached_property
    def averaged(self) -> list[int]:
        """The output channels whose data are averaged as they are read."""
        if self.mosaic or self.reach == math.inf:
            return []
        taps = (pair for route in self.routes for pair in route.taps.items())
        wide = {channel for channel, tap in taps if len(tap.frequencies) >= FEWEST_CHANNELS}
        many = np.flatnonzero(self.visibilities >= FEWEST_VISIBILITIES).tolist()
        return [channel for channel in many if channel in wide]

    @property
    def averaging(self) -> Averaging:
        return Averaging(self.grid, self.scheme, not self.use_w, self.reach)

    @property
    def visibilities(self) -> NDArray[np.int64]:
        """How many each output channel would have if none were flagged."""
        counts = np.zeros(len(self.axis.frequencies), np.int64)
        for route in self.routes:
            for channel, tap in route.taps.items():
                counts[channel] += len(route.part.rows) * len(tap.frequencies)
        return counts


@dataclass(frozen=True, eq=False)
class _Source:
    """What is selected from one MeasurementSet, and when and where it was observed."""

    parts: list[Part]
    times: dict[Part, Vector]
    """The distinct ones of each."""
    observation: Observation
    site: Site
    fields: dict[int, Field]

    def pointings(self, anchor: Direction | None, frame: str) -> dict[int, Direction]:
        """Return where the fields pointed on the image's sky, which holds a body at `anchor`."""
        return {n: self.site.convert(f.aimed(anchor), frame) for n, f in self.fields.items()}


def survey(request: Request, comm: Communicator | None = None) -> Layout:
    """Work out the image and the way of the data into it, checking every parameter. Collective."""
    comm = comm or Serial()
    geometry, spectral = request.geometry, spectral_axis.checked(request.spectral)
    stokes = one_of("stokes", geometry.stokes, STOKES)
    cell = _given_cell(geometry)
    if not request.selections:
        raise ParameterError("vis is empty. Give the path of a MeasurementSet, or a list of them.")
    sources = [_source(each, stokes, ms, comm) for ms, each in enumerate(request.selections)]
    first = sources[0]
    parts = [part for source in sources for part in source.parts]
    centre, anchor = _centre_and_anchor(geometry.phasecenter, sources)
    places = [source.pointings(anchor, centre.frame) for source in sources]
    pointing = places[0][first.parts[0].field]
    axis, routes = _spectral_layout(spectral, request.selections, sources, centre, anchor)
    scheme = weighting_scheme(request.weighting, spectral.specmode, axis.frequencies)
    grid = Grid(geometry.imsize, cell or _chosen_cell(routes, geometry.superresolution, comm))
    if request.mosaic:
        aimed = [Aimed(s.parts, s.observation, p) for s, p in zip(sources, places, strict=True)]
        routes = _with_beams(routes, divide_by_beam(aimed, centre, request.mosaic, bool(anchor)))
        check_reach([r.pointing for r in routes if r.pointing], grid, float(axis.frequencies.min()))
    else:
        _warn_of_far_fields(sources, places, centre, grid, float(axis.frequencies.min()))
        directions = [direction for place in places for direction in place.values()]
        warn_of_unlike_beams(directions, dish_sizes(parts), grid, float(axis.frequencies.max()))
    return Layout(
        grid,
        geometry.use_w,
        centre,
        pointing,
        stokes_axis(stokes)[0],
        stokes_axis(stokes),
        stokes == "pseudoI",
        axis,
        first.observation,
        scheme,
        routes,
        _fingerprint(request, grid, centre, axis, routes),
        request.mosaic,
    )


def _with_beams(
    routes: Sequence[Route], divided: Sequence[Sequence[tuple[Part, Pointing]]]
) -> tuple[Route, ...]:
    return tuple(
        replace(route, part=part, pointing=pointing)
        for route, parts in zip(routes, divided, strict=True)
        for part, pointing in parts
    )


def _source(selection: Selection, stokes: str, ms: int, comm: Communicator) -> _Source:
    parts = select(selection, stokes, ms, comm)
    with open_table(selection.vis) as table:
        found = shared_out(comm, lambda part: distinct(table, ["TIME"], part.rows), parts)
    times = dict(zip(parts, found, strict=True))
    starts: dict[int, float] = {}
    for part in parts:
        starts[part.field] = min(float(times[part][0]), starts.get(part.field, math.inf))
    epoch = min(starts.values())
    observation = describe(parts[0], epoch)
    site = Site(observation.position, epoch)
    fields = read_fields(selection.vis, starts, site)
    highest = max(part.window.frequencies[-1] for part in parts)
    report_phase_shifts(selection.vis, fields, observation.dish_diameter, highest)
    return _Source(parts, times, observation, site, fields)


def _centre_and_anchor(
    phasecenter: str | int, sources: Sequence[_Source]
) -> tuple[Direction, Direction | None]:
    """Return the centre of the image, and where it holds a moving body still if there is one."""
    first, fields = sources[0], [field for source in sources for field in source.fields.values()]
    anchor = first_body(fields)
    asked = anchor is not None and str(phasecenter).strip().upper() == "TRACKFIELD"
    report_tracking(fields, asked)
    if anchor is not None and asked:
        return anchor, anchor
    centre = phase_centre(phasecenter, first.parts[0], first.observation, first.fields)
    return centre.placed(anchor), anchor


def _spectral_layout(
    spectral: Spectral,
    selections: Sequence[Selection],
    sources: Sequence[_Source],
    centre: Direction,
    anchor: Direction | None,
) -> tuple[SpectralAxis, tuple[Route, ...]]:
    parts = [part for source in sources for part in source.parts]
    cube = spectral_axis.takes_cube_axis(spectral)
    shifts = _source_shifts(sources) if spectral.specmode == "cubesource" else []
    axis = spectral_axis.cube_axis(spectral, selections, parts, centre) if cube else None
    frame = axis.frame if axis else spectral_axis.output_frame(spectral, parts)
    shifts = shifts or _all_shifts(sources, spectral.specmode, frame)
    axis = axis or _band_axis(spectral, sources, shifts, frame)
    rotations = [rotation for source in sources for rotation in _rotations(source, centre, anchor)]
    routes = tuple(
        Route(part, rotation, shift, taps(part.window, shift, axis))
        for part, rotation, shift in zip(parts, rotations, shifts, strict=True)
    )
    if not any(route.taps for route in routes):
        observed = np.concatenate([part.window.frequencies for part in parts]) / 1e9
        raise ParameterError(
            f"start, width and nchan put the planes at {axis.frequencies.min() / 1e9:.6g} to "
            f"{axis.frequencies.max() / 1e9:.6g} GHz, but the selected data lie at "
            f"{observed.min():.6g} to {observed.max():.6g} GHz."
        )
    return axis, routes


def _band_axis(
    spectral: Spectral, sources: Sequence[_Source], shifts: Sequence[Doppler], frame: str
) -> SpectralAxis:
    parts = [part for source in sources for part in source.parts]
    axis = spectral_axis.band_axis(spectral, parts, shifts, frame)
    if not spectral.for_mfs:
        return axis
    mfs = replace(spectral, specmode="mfs")
    one = spectral_axis.band_axis(mfs, parts, _all_shifts(sources, "mfs", frame), frame)
    return replace(axis, reffreq=one.reffreq, restfreq=one.restfreq, bandwidth=float(one.widths[0]))


def _source_shifts(sources: Sequence[_Source]) -> list[Doppler]:
    return [
        source_doppler(part, s.fields[part.field].direction, s.site, s.times[part])
        for s in sources
        for part in s.parts
    ]


def _all_shifts(sources: Sequence[_Source], specmode: str, frame: str) -> list[Doppler]:
    # In a continuum cube a channel stays in one plane, wherever the Earth's turning takes it.
    steady = specmode == "mvc"
    if specmode != "cube" or frame not in ("TOPO", "GEO"):
        return [shift for source in sources for shift in _shifts(source, frame, steady)]
    # tclean tracks a line even here: such a frame means that of the first moment.
    first = sources[0]
    field = first.fields[first.parts[0].field].direction
    moment = np.array([first.observation.epoch])
    start = first.site.doppler(field, frame, "LSRK", moment).factors[0]
    return [Doppler(s.times, s.factors / start) for s in _all_shifts(sources, specmode, "LSRK")]


def _shifts(source: _Source, frame: str, steady: bool) -> list[Doppler]:
    keys = [(part.field, part.window.frame) for part in source.parts]
    shifts = {}
    for field, observed in dict.fromkeys(keys):
        own = np.concatenate([source.times[part] for part in source.parts if part.field == field])
        times = np.array([source.observation.epoch]) if steady else own
        towards = source.fields[source.parts[0].field if steady else field].direction
        shifts[field, observed] = source.site.doppler(towards, observed, frame, times)
    return [shifts[key] for key in keys]


def _rotations(source: _Source, centre: Direction, anchor: Direction | None) -> list[Vector | None]:
    matrices = {n: source.site.rotation(f.placed(anchor), centre) for n, f in source.fields.items()}
    return [matrices[part.field] for part in source.parts]


def _given_cell(geometry: Geometry) -> tuple[float, float] | None:
    if not 0 < geometry.superresolution < math.inf:
        raise ParameterError(f"superresolution={geometry.superresolution} must be above zero.")
    if len(geometry.cell) > 2:
        raise ParameterError(f"cell={list(geometry.cell)!r} must be one or two angles.")
    sides = [positive("cell", side, "rad", "arcsec") for side in geometry.cell if side != ""]
    return (sides[0], sides[-1]) if sides else None


def _chosen_cell(
    routes: Sequence[Route], superresolution: float, comm: Communicator
) -> tuple[float, float]:
    longest = max(shared_out(comm, _longest_baseline, [route for route in routes if route.taps]))
    if longest <= 0:
        names = ", ".join(dict.fromkeys(str(route.part.vis) for route in routes))
        fault = "are flagged" if longest < 0 else "have UVW of zero"
        raise DataError(
            f"vis: all the selected data in {names} {fault}, so there is nothing to image."
        )
    cell = float(f"{1 / (2 * superresolution * longest) / ARCSEC:.4g}")
    log.info("The longest baseline is %.4g wavelengths: cell='%garcsec'.", longest, cell)
    return cell * ARCSEC, cell * ARCSEC


def _longest_baseline(route: Route) -> float:
    """Return the greatest projected length in wavelengths of an unflagged row, or one below 0."""
    longest, window = -1.0, route.part.window
    with open_part(route.part) as reader:
        for chunk in route.part.chunks():
            uvw, _ = route.recentre(reader.uvw(chunk))
            lengths = np.nan_to_num(np.hypot(uvw[:, 0], uvw[:, 1]), posinf=0)
            if lengths.max() > longest:
                flagged = reader.flags(chunk, window.channels)[list(window.hands)].all(axis=(0, 2))
                longest = float(lengths.max(where=~flagged, initial=longest))
    return longest * float(max(tap.frequencies.max() for tap in route.taps.values())) / LIGHT_SPEED


def _warn_of_far_fields(
    sources: Sequence[_Source],
    places: Sequence[dict[int, Direction]],
    centre: Direction,
    grid: Grid,
    frequency: float,
) -> None:
    for source, place in zip(sources, places, strict=True):
        beam = LIGHT_SPEED / frequency / max(source.observation.dish_diameter, 1.0)
        for number, field in sorted(place.items()):
            distance = field.separation(centre)
            if distance > grid.radius + beam:
                log.warning(
                    "Field %d of %s points %.3g degrees from the centre of the image, so it did "
                    "not see this sky. Check field and phasecenter.",
                    *(number, source.parts[0].vis, math.degrees(distance)),
                )


def _fingerprint(
    request: Request, grid: Grid, centre: Direction, axis: SpectralAxis, routes: Sequence[Route]
) -> dict[str, Any]:
    rows, pointings = 0, [route.pointing for route in routes if route.pointing]
    for route in routes:
        rows = zlib.crc32(route.part.window.channels.tobytes(), rows)
        for chunk in route.part.chunks():
            rows = zlib.crc32(route.part.rows[chunk].astype(np.int64).data, rows)
    return {
        "imsize": list(grid.shape),
        "cell": [f"{side / ARCSEC:.10g}arcsec" for side in grid.cell],
        "phasecenter": f"{centre.frame} {centre.longitude:.12f}rad {centre.latitude:.12f}rad",
        "stokes": request.geometry.stokes,
        "gridder": "wgridder" if request.geometry.use_w else "standard",
        "the frequencies of the planes": [f"{value:.11g}" for value in axis.frequencies],
        "the selection": f"{rows:08x}",
        **{name: str(value) for name, value in asdict(request.weighting).items()},
        **beam_fingerprint(request.mosaic, pointings, axis.reffreq),
    }
