"""Training skies with sharp edges: flat disks, thin rings and disks seen edge-on.

Planets, stars and optically thick disks are flat up to an edge. A network that has met only
brightness that tails away explains such an edge by a bright rim, and so invents a ring.
"""

import numpy as np
from numpy.random import Generator

from casa_hyperairi.arrays import Cube, Image
from casa_hyperairi.engine.image.blur import FULL_REACH, blur
from casa_hyperairi.training.skies import binned, log_uniform, random_field


def disk_scene(rng: Generator, size: int, peak: float, beam: float) -> Cube:
    """Return one such source in both of `skies.random_scene`'s forms. `beam` is in pixels."""
    side = 2 * size
    extent = float(np.clip(2 * beam * log_uniform(rng, 0.6, 5), 4, 0.4 * side))
    room = min(side / 2 - extent - 2, side / 4)
    x, y = np.indices((side, side), np.float32) - side / 2 - rng.uniform(-room, room, (2, 1, 1))
    angle = rng.uniform(0, np.pi)
    along = (x * np.cos(angle) + y * np.sin(angle)) / extent
    across = (y * np.cos(angle) - x * np.sin(angle)) / extent
    draw = (_flat, _rings, _edge_on)[rng.choice(3, p=[0.55, 0.25, 0.2])]
    sky = draw(rng, along, across, 1 / extent)
    if rng.random() < 0.5:
        sky *= np.exp(log_uniform(rng, 0.01, 0.2) * random_field(rng, side, 4.0, 2 * extent))
    softness = 0.7 if rng.random() < 0.6 else log_uniform(rng, 0.7, max(1.0, beam / 2))
    scene = binned(blur(sky, softness, mirror=True, reach=FULL_REACH))
    return scene * np.float32(peak / scene[0].max())


def _radius(rng: Generator, along: Image, across: Image) -> Image:
    """Return the radius in a disk that is round, or inclined."""
    return np.asarray(np.hypot(along, across / (1 if rng.random() < 0.4 else rng.uniform(0.3, 1))))


def _inside(radius: Image, edge: float, pixel: float) -> Image:
    """Return the share of each pixel that lies within an edge. `pixel` is its size in radii."""
    return np.asarray(((edge - radius) / pixel + 0.5).clip(0, 1), np.float32)


def _flat(rng: Generator, along: Image, across: Image, pixel: float) -> Image:
    """Return a disk, at times darker at the limb, brighter inwards, or with a cavity or a gap."""
    radius = _radius(rng, along, across)
    sky = _inside(radius, 1, pixel)
    if rng.random() < 0.25:
        sky *= (1 - radius**2).clip(1e-3) ** rng.uniform(0, 0.3)
    if rng.random() < 0.2:
        sky *= np.hypot(radius, rng.uniform(0.05, 0.4)) ** -rng.uniform(0, 1)
    if rng.random() < 0.25:
        outer = rng.uniform(0.2, 0.8)
        inner = -1 if rng.random() < 0.6 else outer * rng.uniform(0.5, 0.85)
        hollow = _inside(radius, outer, pixel) - _inside(radius, inner, pixel)
        sky *= 1 - min(1.0, rng.uniform(0.3, 1.4)) * hollow
    return sky


def _rings(rng: Generator, along: Image, across: Image, pixel: float) -> Image:
    """Return concentric rings, at times lopsided or round a central source."""
    radius, sky = _radius(rng, along, across), np.zeros_like(along, np.float32)
    for middle in [0.9, *rng.uniform(0.2, 0.75, rng.choice(3, p=[0.55, 0.3, 0.15]))]:
        width = max(0.6 * pixel, log_uniform(rng, 0.02, 0.15))
        sky += log_uniform(rng, 0.2, 1) * np.exp(-0.5 * ((radius - middle) / width) ** 2)
    if rng.random() < 0.5:
        azimuth = np.arctan2(across, along) + rng.uniform(0, 2 * np.pi)
        sky *= np.exp(rng.uniform(0, 1.5) * np.cos(azimuth))
    if rng.random() < 0.3:
        width = max(0.6 * pixel, log_uniform(rng, 0.03, 0.3))
        sky += log_uniform(rng, 0.2, 4) * sky.max() * np.exp(-0.5 * (radius / width) ** 2)
    return sky


def _edge_on(rng: Generator, along: Image, across: Image, pixel: float) -> Image:
    """Return a thin, flared band that ends abruptly, at times split by a dark lane."""
    height = max(0.6 * pixel, log_uniform(rng, 0.02, 0.15)) * (1 + rng.uniform(0, 1.5) * along**2)
    sky = _inside(abs(along), 1, pixel) * np.exp(-0.5 * (across / height) ** 2)
    sky *= np.exp(-rng.uniform(0, 2) * abs(along))
    if rng.random() < 0.3:
        lane = np.exp(-2 * (across / height - rng.uniform(-0.3, 0.3)) ** 2)
        sky *= 1 - rng.uniform(0.6, 1) * lane
    return np.asarray(sky, np.float32)
