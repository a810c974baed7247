"""A single dish's map as an observatory delivers it, brought to the planes of the cube."""

import logging
import math
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import fft
from numpy.typing import NDArray
from scipy import ndimage

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.casa.geometry.spectral_frames import frequencies_in
from casa_hyperairi.casa.images.coordinates import Coordinates
from casa_hyperairi.casa.images.files import ImageReader, open_image
from casa_hyperairi.casa.images.regridding import Regridder, cell_size
from casa_hyperairi.casa.ms.layout import Layout
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.blur import blur
from casa_hyperairi.engine.image.operator import LIGHT_SPEED
from casa_hyperairi.engine.image.restoration import beam_covariance
from casa_hyperairi.engine.terms.dish.cells import PER_BEAM, Cells
from casa_hyperairi.engine.terms.dish.dish_map import DishMap, map_noise
from casa_hyperairi.errors import DataError
from casa_hyperairi.units import angle_text, frequency_text

log = logging.getLogger(__name__)

_UNIT = re.compile(r"([mu]?)(?:(jy)(?:/beam|\.?beam\^?-1)|(?:k|kelvin)(?:[(\[_].*)?)")
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6}
_BOLTZMANN = 1.380649e-23
_JY_PER_KELVIN = 2e26 * _BOLTZMANN / LIGHT_SPEED**2
"""In a steradian at 1 Hz, by the law of Rayleigh and Jeans."""
_COARSER = 1.5
"""Times a plane's width. Channels that are wider still blur the broad emission's spectrum."""
_FINE = 1.5
"""Pixels to a cell, from which a map is smoothed by half a cell so that none of them is wasted."""


def read_dish_maps(
    paths: tuple[Path, Path | None],
    layout: Layout,
    coordinates: Coordinates,
    channels: Sequence[int],
    continuum: bool,
) -> dict[int, DishMap]:
    """Return the maps of those `channels` that have any, given the files of the map and its PSF."""
    with ExitStack() as stack:
        image = stack.enter_context(open_image(paths[0], "sdimage", "I"))
        psf = stack.enter_context(open_image(paths[1], "sdpsf")) if paths[1] else None
        frequencies = np.nan_to_num(frequencies_in(image, layout), nan=layout.axis.reffreq)
        shares = _channel_shares(image, frequencies, layout, continuum)
        reader = _Reader(image, psf, layout, coordinates)
        maps = {}
        for channel in (k for k in channels if shares[k].any()):
            if found := reader.plane(shares[channel], frequencies):
                ratio = layout.axis.frequencies[channel] / np.dot(shares[channel], frequencies)
                maps[channel] = replace(found, detuning=continuum * math.log(ratio))
        return maps


def _channel_shares(
    image: ImageReader, frequencies: Vector, layout: Layout, continuum: bool
) -> Vector:
    """Return (planes, the map's channels), in rows that add up to 1 or are empty.

    Finer channels are averaged, and coarser ones interpolated. A plane of a continuum that no
    channel overlaps takes the nearest.
    """
    axis = layout.axis
    if np.isnan(image.frequencies).any():
        if not continuum and len(axis.frequencies) > 1:
            raise DataError(f"{image.name} has no spectral axis, which the map of a cube needs.")
        return np.ones((len(axis.frequencies), 1))
    own = abs(np.gradient(frequencies)) if len(frequencies) > 1 else np.array([image.width])
    apart, widths = abs(axis.frequencies[:, None] - frequencies), abs(axis.widths)[:, None]
    window = np.maximum(widths, own)
    shares = ((window + own) / 2 - apart).clip(0, own) / window
    within = (apart <= (window if continuum else np.maximum(own, widths / 2)) / 2).any(axis=1)
    band = (axis.frequencies - widths[:, 0] / 2).min(), (axis.frequencies + widths[:, 0] / 2).max()
    between = continuum and ((frequencies > band[0]) & (frequencies < band[1])).any()
    if not (within.any() or between):
        spans = (
            " to ".join(frequency_text(f(x), 7) for f in (min, max)) for x in (frequencies, band)
        )
        raise DataError(
            "{} is at {}, and the image at {}: they do not overlap in frequency. ".format(
                image.name, *spans
            )
            + "Check spw, start and width, and the map's spectral frame and rest frequency."
        )
    shares[~within] = continuum * (apart == apart.min(axis=1, keepdims=True))[~within]
    if not continuum and len(axis.frequencies) > 1 and own.min() > _COARSER * widths.max():
        log.warning(
            "The channels of sdimage are %.1f times as wide as the cube's, so the spectrum of "
            "broad emission is blurred. Use the map's width to measure narrow lines.",
            own.min() / widths.max(),
        )
    return np.asarray(shares / shares.sum(axis=1, keepdims=True).clip(1e-300))


class _Reader:
    def __init__(
        self, image: ImageReader, psf: ImageReader | None, layout: Layout, target: Coordinates
    ) -> None:
        self._image, self._psf, grid = image, psf, layout.grid
        self._unit = _UNIT.fullmatch(image.unit.replace(" ", "").lower())
        if not self._unit or image.unit.startswith("M"):
            raise DataError(
                f"{image.name} has the unit {image.unit[:40]!r}, and must be in Jy/beam or K. "
                "Set it with imhead(mode='put', hdkey='bunit')."
            )
        if "I" not in image.stokes_axis and layout.stokes not in image.stokes_axis:
            raise DataError(f"{image.name} has no Stokes {layout.stokes}. Give a map of Stokes I.")
        if psf and len(psf.frequencies) not in (1, len(image.frequencies)):
            raise DataError(f"{psf.name} must have one channel, or as many as sdimage.")
        ends = {0, len(image.frequencies) - 1}
        self._width = min(self._beam(channel).minor for channel in ends)
        self._side = self._width / PER_BEAM
        if self._side < 0.8 * max(grid.cell):
            raise DataError(
                f"{image.name} has a beam of {angle_text(self._width)}, which is under four pixels "
                "of the image. Check its header, or make cell smaller."
            )
        self._cells = Cells(grid.shape, (self._side / grid.cell[0], self._side / grid.cell[1]))
        regridder = Regridder(image, target, grid.shape)
        centres = np.array(np.meshgrid(*self._cells.axes, indexing="ij"))
        self._places = regridder.origins(centres.reshape(2, -1)).reshape(centres.shape)
        self._on_image = ((centres.T >= 0) & (np.array(grid.shape) > centres.T)).all(axis=-1).T
        if not (self._sampled(np.ones(image.shape, bool)) & self._on_image).any():
            raise DataError(f"{image.name} does not overlap the image. Check phasecenter.")
        steps = np.array([np.gradient(places) for places in self._places])
        self._jacobian = np.nanmedian(steps[:, :, self._on_image], axis=-1)
        """The map's pixels along each of its axes, for one cell along each of the image's."""
        self._north = float(np.nan_to_num(regridder.north()))

    def plane(self, shares: Vector, frequencies: Vector) -> DishMap | None:
        """Return the mean of some channels, unless that is blank over the image."""
        total, weight, beam = np.zeros(self._image.shape), np.zeros(self._image.shape), 0.0
        for channel in np.flatnonzero(shares).tolist():
            pixels, valid = self._image.plane(channel)
            if valid.any():
                factor = shares[channel] * self._to_jansky(channel, frequencies[channel])
                total, weight = total + factor * pixels * valid, weight + shares[channel] * valid
                beam = beam + shares[channel] * self._transfer(channel)
        valid = weight > 0.49
        if not ((seen := self._sampled(valid)) & self._on_image).any():
            return None
        nearest = ndimage.distance_transform_edt(
            ~valid, return_distances=False, return_indices=True
        )
        pixels, transfer = (total / weight.clip(0.1))[tuple(nearest)], np.asarray(beam)
        fineness = math.sqrt(abs(np.linalg.det(self._jacobian)))
        noise = map_noise(pixels, valid, PER_BEAM * fineness) / fineness
        if fineness > _FINE:
            pixels = blur(pixels, np.hypot(*self._jacobian.T) / 2, mirror=True)
            transfer = transfer * self._cells.gaussian(0.5)
        values = ndimage.map_coordinates(pixels, np.nan_to_num(self._places), mode="nearest")
        return DishMap(self._cells, values * seen, seen, transfer / transfer[0, 0], noise)

    def _sampled(self, valid: Mask) -> Mask:
        places = np.nan_to_num(self._places, nan=-9)
        return np.asarray(ndimage.map_coordinates(valid * 1.0, places, order=1) > 0.99)

    def _to_jansky(self, channel: int, frequency: float) -> float:
        """Return the Jy in a cell for one of the map's unit."""
        assert self._unit is not None
        per_steradian = (
            1 / self._beam(channel).area if self._unit[2] else _JY_PER_KELVIN * frequency**2
        )
        return float(_PREFIXES[self._unit[1]] * per_steradian * self._side**2)

    def _beam(self, channel: int) -> Beam:
        """Return the header's, or the round Gaussian that has the area of the PSF."""
        if self._psf:
            area = self._psf_plane(channel).sum() * math.prod(cell_size(self._psf.coordinates))
            width = math.sqrt(max(area, 0) / Beam(1, 1, 0).area)
            return Beam(width, width, 0)
        if (beam := self._image.beam(channel)) is None:
            raise DataError(
                f"{self._image.name} has no beam in its header. Set it with "
                "imhead(mode='put', hdkey='bmaj'), or give sdpsf."
            )
        return beam

    def _psf_plane(self, channel: int) -> Vector:
        assert self._psf is not None
        pixels = np.multiply(*self._psf.plane(channel if len(self._psf.frequencies) > 1 else 0))
        if not pixels.max() > 0:
            raise DataError(f"{self._psf.name} has no positive pixel. Give the dish's beam.")
        return np.asarray(pixels / pixels.max(), float)

    def _transfer(self, channel: int) -> NDArray[Any]:
        if self._psf is None:
            beam, (u, v) = self._beam(channel), self._cells.waves
            turned = replace(beam, angle=beam.angle + self._north)
            (xx, xy), (_, yy) = beam_covariance(turned, (self._side, self._side))
            return np.asarray(np.exp(-2 * np.pi**2 * (xx * u**2 + 2 * xy * u * v + yy * v**2)))
        psf = self._psf_plane(channel)
        ratios = np.divide(cell_size(self._image.coordinates), cell_size(self._psf.coordinates))
        lags = np.array(
            np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in self._cells.shape), indexing="ij")
        )
        places = np.einsum("i,ij,jxy->xyi", ratios, self._jacobian, lags)
        peak = ndimage.center_of_mass(psf * (psf > 0.5))
        transfer = fft.rfft2(ndimage.map_coordinates(psf, np.moveaxis(places + peak, -1, 0)))
        return np.asarray(transfer / transfer[0, 0])
