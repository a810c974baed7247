"""Polarised intensity, angle and rotation measure, from the products of Q and U."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.casa.images.coordinates import cube_coordinates
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.engine.image.restoration import restore
from casa_hyperairi.engine.image.sums import robust_rms
from casa_hyperairi.engine.spectra.faraday import (
    FaradaySynthesis,
    Linear,
    RotationMaps,
    rotation_maps,
)
from casa_hyperairi.task.products.store import ProductStore

log = logging.getLogger(__name__)

_FAINTEST_ANGLE = 4.0
"""The polarised intensity, over the noise, below which a plane's angle is masked."""
_TURN_IN_A_PLANE = 0.5
"""Radians. That loses 4% of the polarised intensity."""
_NOTABLE_SHARE = 0.1
"""Of the polarised pixels. Fewer misfits are expected at the faint edges."""


class _Pair:
    """Q + iU of one product."""

    def __init__(self, store: ProductStore, suffix: str) -> None:
        path = store.find(suffix) or store.job.workspace.path(suffix)
        self.q, self.u = (Product.open(path, stokes=name) for name in "QU")

    def plane(self, channel: int, change: Callable[[Image], Image] = np.asarray) -> Linear:
        q, u = (change(part.plane(channel)) for part in (self.q, self.u))
        return np.asarray(q + 1j * u, np.complex64)


def write_linear(store: ProductStore) -> None:
    """Write what follows from Q and U, if both have just been restored."""
    job = store.job
    if not ({"Q", "U"} <= set(job.layout.stokes_axis) and "image" in store.written):
        return
    image, residual = _Pair(store, "image"), _Pair(store, "residual")
    areas = np.array([[beam.area for beam in part.beams] for part in (image.q, image.u)])
    if not np.allclose(areas[0], areas[1], rtol=0.02, atol=0):
        log.warning(
            "Q and U come from different data and have different beams, so .poli, .pola and .rm "
            "are not made. Select the spectral windows that have all four correlations."
        )
        return
    channels = range(len(image.q.frequencies))
    noise = np.array([_noise(residual.plane(channel)) for channel in channels])
    _write_intensity(store, "poli", image)
    if "image.pbcor" in store.written:
        _write_intensity(store, "poli.pbcor", _Pair(store, "image.pbcor"))
    with _labelled(store, "Pangle").cube("pola") as writer:
        for channel in channels:
            linear = np.nan_to_num(image.plane(channel))
            angle = np.asarray(np.angle(linear, deg=True) / 2, np.float32)
            writer.put(channel, angle, np.abs(linear) > _FAINTEST_ANGLE * noise[channel])
    _write_rotation(store, image, noise)


def _noise(residual: Linear) -> float:
    """Return the rms of each of Q and U, or NaN for a plane without data."""
    known = residual[np.isfinite(residual) & (residual != 0)]
    return (robust_rms(known.real) + robust_rms(known.imag)) / 2 if known.size else math.nan


def _write_intensity(store: ProductStore, suffix: str, image: _Pair) -> None:
    beams = image.q.beams[: 1 if len(set(image.q.beams)) == 1 else None]
    with _labelled(store, "Plinear").cube(suffix, beams) as writer:
        for channel in range(len(image.q.frequencies)):
            intensity = np.abs(image.plane(channel))
            writer.put(channel, np.nan_to_num(intensity), np.isfinite(intensity))


def _write_rotation(store: ProductStore, image: _Pair, noise: Vector) -> None:
    job, live = store.job, np.flatnonzero(noise > 0)
    if not len(live):
        return
    synthesis = FaradaySynthesis(job.layout.axis.frequencies[live], noise[live])
    if not synthesis.possible:
        log.info("A rotation measure takes three planes or more, so .rm is not made.")
        return
    model, beam = _Pair(store, "model"), image.q.beams[live[len(live) // 2]]

    def smooth(pixels: Image) -> Image:
        return restore(np.nan_to_num(pixels), np.zeros_like(pixels), beam, beam, image.q.grid.cell)

    maps = rotation_maps(synthesis, lambda place: model.plane(int(live[place]), smooth))
    if not (job.settings.iterates or maps.detected.any()):
        return
    plain = _labelled(store, "I")  # The Stokes axis has no name for a rotation measure.
    plain.write_map("rm", maps.measure, maps.valid, beam)
    plain.write_map("rm.error", maps.error, maps.valid, beam)
    _labelled(store, "Pangle").write_map(
        "pola.zero", np.degrees(maps.angle), maps.angle_valid, beam
    )
    _labelled(store, "Plinear").write_map("poli.band", maps.intensity, maps.valid, beam)
    log.info("Rotation measures were sought between +-%.4g rad/m2.", synthesis.largest)
    _warn_of_rotation(maps, _widest_plane(job.layout))


def _widest_plane(layout: Layout) -> float:
    """Return the greatest range of wavelength**2 among the channels of one plane."""
    squares: dict[int, list[float]] = {}
    for route in layout.routes:
        for channel, tap in route.taps.items():
            squares.setdefault(channel, []).extend((LIGHT_SPEED / tap.frequencies[[0, -1]]) ** 2)
    return max(max(ends) - min(ends) for ends in squares.values())


def _warn_of_rotation(maps: RotationMaps, spread: float) -> None:
    notable = _NOTABLE_SHARE * np.count_nonzero(maps.detected)
    if np.count_nonzero(maps.detected & ~maps.valid) > notable:
        log.warning(
            "Q and U do not follow one rotation measure in part of the polarised emission, where "
            ".rm is masked. It may be too large for these planes: raise nchan."
        )
    measures = np.abs(maps.measure[maps.valid & (np.abs(maps.measure) > 3 * maps.error)])
    if np.count_nonzero(measures * spread > _TURN_IN_A_PLANE) > notable:
        log.warning(
            "Faraday rotation turns the angle by up to %.0f degrees across one plane, which "
            "lowers its polarised intensity: raise nchan.",
            math.degrees(np.percentile(measures, 95) * spread),
        )


def _labelled(store: ProductStore, name: str) -> ProductStore:
    """Return the store of images whose Stokes axis is one plane of this name."""
    layout = replace(store.job.layout, stokes=name, stokes_axis=(name,))
    return replace(
        store, job=replace(store.job, layout=layout, coordinates=cube_coordinates(layout))
    )
