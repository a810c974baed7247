"""The frequencies of a user's image, in the frame of the image that is being made."""

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.casa.geometry.frames import UNCONVERTIBLE, Site
from casa_hyperairi.casa.images.coordinates import Coordinates
from casa_hyperairi.casa.images.files import ImageReader
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.casa.setup import load_casatools

_MOVING = ("TOPO", "GEO")
"""Frames that mean nothing without a date."""


def frequencies_in(image: ImageReader, layout: Layout) -> Vector:
    """Return the image's frequencies in the layout's frame, or NaN if it has no such axis.

    A frame of 'Undefined', which specmode='cubedata' writes, is that of the data.
    """
    observed = layout.routes[0].part.window.frame
    source, target = (observed if f == "Undefined" else f for f in (image.frame, layout.axis.frame))
    if image.frame in ("", layout.axis.frame) and image.frame not in _MOVING:
        return image.frequencies
    if source in UNCONVERTIBLE or target in UNCONVERTIBLE:
        return image.frequencies
    now = layout.observation.epoch
    then = _epoch(image.coordinates) or now
    factor = _to_lsrk(layout, source, then) / _to_lsrk(layout, target, now)
    return np.asarray(image.frequencies * factor)


def _to_lsrk(layout: Layout, frame: str, epoch: float) -> float:
    site = Site(layout.observation.position, epoch)
    return float(site.doppler(layout.centre, frame, "LSRK", np.array([epoch])).factors[0])


def _epoch(coordinates: Coordinates) -> float:
    """Return the date of an image in MJD seconds, or 0."""
    date = coordinates.get("obsdate", {}).get("m0")
    return float(load_casatools().quanta().convert(date, "s")["value"]) if date else 0.0
