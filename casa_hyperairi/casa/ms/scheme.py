"""From tclean's weighting parameters to numbers."""

import math
from typing import cast, get_args

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.ms.request import Weighting, one_of
from casa_hyperairi.casa.quantities import convert, measure, positive
from casa_hyperairi.engine.data.weighting import Kind, Scheme, Taper
from casa_hyperairi.errors import ParameterError

_WAVELENGTHS = {"klambda": 1e3, "Mlambda": 1e6, "Glambda": 1e9, "lambda": 1.0}


def weighting_scheme(weighting: Weighting, specmode: str, frequencies: Vector) -> Scheme:
    """Return the scheme for a cube with channels at `frequencies`."""
    kind = cast(Kind, one_of("weighting", weighting.weighting, get_args(Kind)))
    if not -2 <= weighting.robust <= 2:
        raise ParameterError(f"robust={weighting.robust} must be between -2 and 2.")
    if weighting.npixels < 0:
        raise ParameterError(f"npixels={weighting.npixels} must not be negative.")
    noise = measure("noise", weighting.noise, "Jy") if kind == "briggsabs" else 1.0
    if kind == "briggsabs" and weighting.robust == noise == 0:
        raise ParameterError("weighting='briggsabs' needs robust or noise to differ from 0.")
    per_plane = weighting.perchanweightdensity and specmode != "mfs" and kind != "superuniform"
    if kind == "briggsbwtaper" and (not per_plane or weighting.npixels or len(frequencies) < 2):
        raise ParameterError(
            "weighting='briggsbwtaper' needs several planes, perchanweightdensity=True and "
            "npixels=0, as in tclean. Otherwise use weighting='briggs'."
        )
    low, high = float(frequencies.min()), float(frequencies.max())
    taper, bandwidth = _taper(weighting.uvtaper), 2 * (high - low) / (high + low)
    return Scheme(kind, weighting.robust, noise, weighting.npixels, taper, per_plane, bandwidth)


def _taper(uvtaper: tuple[str, ...]) -> Taper | None:
    given = [str(entry).strip() for entry in uvtaper]
    if not any(given):
        return None
    if len(given) > 3:
        raise ParameterError(f"uvtaper={list(uvtaper)!r} must be [major, minor, position angle].")
    major, minor, angle = (*given, "", "")[:3]
    turn = measure("uvtaper", angle, "rad", "deg") if angle else 0.0
    return Taper(_half_width(major), _half_width(minor or major), turn)


def _half_width(text: str) -> float:
    """Return a HWHM in wavelengths, given that or the FWHM on the sky."""
    unit = next((unit for unit in _WAVELENGTHS if text.endswith(unit)), "")
    try:
        width = float(text.removesuffix(unit)) * _WAVELENGTHS.get(unit, 1.0)
    except ValueError:
        if convert(text, "rad", "rad") is not None:
            return 2 * math.log(2) / (math.pi * positive("uvtaper", text, "rad"))
        width = math.nan
    if not 0 < width < math.inf:
        raise ParameterError(f"uvtaper: {text!r} is not a size such as '5klambda' or '10arcsec'.")
    return width
