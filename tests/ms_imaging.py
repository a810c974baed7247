"""Dirty images by this package and by tclean, from the same parameters and in the same form."""

import math
import tempfile
from contextlib import chdir
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from casa_hyperairi.casa.ms.layout import survey
from casa_hyperairi.casa.ms.planes import read_planes
from casa_hyperairi.casa.ms.request import Geometry, Mosaic, Request, Selection, Spectral, Weighting
from casa_hyperairi.casa.setup import load_casatools

DEFAULTS = {"imsize": [64, 48], "cell": "2arcsec", "specmode": "mfs", "gridder": "standard"}


@dataclass
class Dirty:
    image: np.ndarray
    psf: np.ndarray
    sumwt: np.ndarray
    beams: np.ndarray
    """Major and minor axis and angle of each plane, in radians."""
    frequencies: np.ndarray
    frames: tuple[str, str]
    centre: np.ndarray
    restfreq: float


def layout_of(vis, **parameters):
    """Survey MeasurementSets, given tclean's parameters."""
    given = DEFAULTS | parameters
    paths = vis if isinstance(vis, list) else [vis]
    given["imsize"] = tuple(np.broadcast_to(given["imsize"], 2).tolist())
    given["cell"] = tuple(np.atleast_1d(given["cell"]).tolist())
    gridder = given.pop("gridder")
    given["use_w"] = gridder != "standard"

    def take(kind):
        return {field.name: given.pop(field.name) for field in fields(kind) if field.name in given}

    chosen = take(Selection)
    selections = tuple(
        Selection(Path(path), **{k: v[i] if isinstance(v, list) else v for k, v in chosen.items()})
        for i, path in enumerate(paths)
    )
    rest = [kind(**take(kind)) for kind in (Geometry, Spectral, Weighting)]
    mosaic = Mosaic(**take(Mosaic)) if gridder == "mosaic" else None
    assert not given, f"unknown parameters {given}"
    return survey(Request(selections, *rest, mosaic))


def channels_of(vis, solve=False, psfcutoff=0.35, **parameters):
    layout = layout_of(vis, **parameters)
    count = len(layout.rising)
    return read_planes(layout, range(count), solve=solve, psfcutoff=psfcutoff).channels


def dirty_of(vis, psfcutoff=0.35, **parameters):
    layout = layout_of(vis, **parameters)
    count = len(layout.rising)
    channels = read_planes(layout, range(count), solve=False, psfcutoff=psfcutoff).channels
    beams = [(b.major, b.minor, b.angle) if (b := c.beam) else (0, 0, 0) for c in channels]
    return Dirty(
        np.array([channel.dirty for channel in channels]),
        np.array([channel.psf for channel in channels]),
        np.array([channel.sumwt for channel in channels]),
        np.array(beams),
        layout.axis.frequencies,
        (layout.centre.frame, layout.axis.frame),
        np.array([layout.centre.longitude, layout.centre.latitude]),
        layout.axis.restfreq,
    )


def tclean_dirty(vis, **parameters):
    from casatasks import tclean

    vis = [str(path) for path in vis] if isinstance(vis, list) else str(vis)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        tclean(vis, imagename="t", niter=0, restoration=False, **(DEFAULTS | parameters))
        tool, cubes = load_casatools().image(), []
        for suffix in ("residual", "psf", "sumwt"):
            tool.open(f"t.{suffix}")
            cubes.append(tool.getchunk()[:, :, 0].transpose(2, 0, 1))
            if suffix == "psf":
                beams = [_radians(tool.restoringbeam(k, 0)) for k in range(len(cubes[0]))]
                axes = tool.coordsys()
            tool.close()
    x, y = axes.referencepixel()["numeric"][:2]
    frequencies = [axes.toworld([x, y, 0, k])["numeric"][3] for k in range(len(beams))]
    return Dirty(
        *cubes[:2],
        cubes[2].ravel(),
        np.array(beams),
        np.array(frequencies),
        (axes.referencecode("direction")[0], axes.referencecode("spectral")[0]),
        axes.referencevalue()["numeric"][:2],
        axes.restfrequency()["value"][0],
    )


def differences(ours, theirs):
    """Return the largest relative difference in any plane, for each thing that is compared."""
    assert ours.image.shape == theirs.image.shape
    assert list(ours.sumwt > 0) == list(theirs.sumwt > 0)
    used = theirs.sumwt > 0
    peaks = np.abs(theirs.image[used]).max(axis=(1, 2), keepdims=True)
    shapes = [np.array([_ellipse(*beam) for beam in d.beams[used]]) for d in (ours, theirs)]
    turn = (ours.centre - theirs.centre + math.pi) % (2 * math.pi) - math.pi
    return {
        "image": (np.abs(ours.image - theirs.image)[used] / peaks).max(),
        "psf": np.abs(ours.psf - theirs.psf)[used].max(),
        "sumwt": np.abs(ours.sumwt[used] / theirs.sumwt[used] - 1).max(),
        "beam": np.abs(shapes[0] / shapes[1] - 1).max(),
        "frequency": np.abs(ours.frequencies / theirs.frequencies - 1).max(),
        "centre": np.abs(turn).max(),
    }


def assert_like_tclean(vis, **parameters):
    """Image both ways, check that they agree, and return both."""
    ours, theirs = dirty_of(vis, **parameters), tclean_dirty(vis, **parameters)
    limits = {"image": 0.01, "psf": 0.01, "sumwt": 0.01, "beam": 0.02}
    limits |= {"frequency": 1e-8, "centre": 1e-12}
    found = differences(ours, theirs)
    assert {name: value for name, value in found.items() if not value <= limits[name]} == {}
    assert ours.frames == theirs.frames
    assert math.isclose(ours.restfreq, theirs.restfreq, rel_tol=1e-8)
    return ours, theirs


def brightest(image):
    return tuple(int(index) for index in np.unravel_index(np.argmax(image), image.shape))


def _radians(beam):
    quanta = load_casatools().quanta()
    return [quanta.convert(beam[k], "rad")["value"] for k in ("major", "minor", "positionangle")]


def _ellipse(major, minor, angle):
    """Return a beam's width in many directions, which also compares its angle where it matters."""
    directions = np.linspace(0, math.pi, 36) - angle
    return 1 / np.hypot(np.cos(directions) / major, np.sin(directions) / minor)
