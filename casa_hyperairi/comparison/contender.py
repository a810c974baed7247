"""Each imager's products at the frequencies of a thyperairi run, and at a beam common to both."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casa_hyperairi.arrays import Image, Mask, Vector
from casa_hyperairi.casa.images.files import common_beam
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.casa.models.model_files import taylor_terms, whole_image
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.restoration import encloses, restore
from casa_hyperairi.errors import DataError
from casa_hyperairi.report.finished_run import FinishedRun
from casa_hyperairi.units import frequency_text

_DETECTION = 10
"""The index is fitted where the band's mean is this many times the rms of its residual."""


@dataclass(frozen=True)
class StoredPlane:
    """A stored plane: one channel of a cube, or one Taylor term."""

    image: Product
    model: Product
    residual: Product
    channel: int = 0

    @property
    def beam(self) -> Beam:
        return self.image.beams[self.channel]

    def restored(self, beam: Beam) -> Image:
        """Return the restored image smoothed to `beam`, in Jy per that beam."""
        image = self.image.plane(self.channel)
        known = np.nan_to_num(image)
        smooth = restore(np.zeros_like(known), known, self.beam, beam, self.image.grid.cell)
        return np.where(np.isnan(image), image, smooth)

    def per_pixel(self) -> Image:
        """Return the restored image in Jy/pixel, which is how the paper scores CLEAN."""
        pixels = self.beam.area / math.prod(self.image.grid.cell)
        return np.nan_to_num(self.image.plane(self.channel)) / np.float32(pixels)


@dataclass(frozen=True)
class Contender:
    """Each plane is a weighted sum of terms."""

    name: str
    terms: tuple[StoredPlane, ...]
    mix: Vector
    """Shape (planes, terms)."""
    residual_mix: Vector
    """The weights that make the terms' residuals into that of the whole band."""

    @property
    def has_spectrum(self) -> bool:
        return len(np.unique(self.mix, axis=0)) > 1

    def restored(self, plane: int, beam: Beam) -> Image:
        return self._sum(self.mix[plane], lambda term: term.restored(beam))

    def per_pixel(self, plane: int) -> Image:
        return self._sum(self.mix[plane], StoredPlane.per_pixel)

    def model(self, plane: int) -> Image:
        return self._sum(self.mix[plane], lambda t: np.nan_to_num(t.model.plane(t.channel)))

    def band_residual(self) -> Image:
        return self._sum(self.residual_mix, lambda term: term.residual.plane(term.channel))

    def _sum(self, weights: Vector, read: Callable[[StoredPlane], Image]) -> Image:
        total = np.zeros(self.terms[0].image.grid.shape, np.float32)
        for weight, term in zip(weights, self.terms, strict=True):
            if weight:
                total += np.float32(weight) * read(term)
        return total


def thyperairi_contender(run: FinishedRun) -> Contender:
    if not (run.has("image") and run.has("model")):
        raise DataError(
            f"imagename: {run.imagename} has no restored image and model. Run thyperairi with "
            "restoration=True and without niter=0."
        )
    products = [run.open(suffix) for suffix in ("image", "model", "residual")]
    terms = tuple(
        StoredPlane(products[0], products[1], products[2], channel) for channel in run.filled
    )
    weights = _sum_of_weights(run.open("sumwt"))[run.filled]
    return Contender("thyperairi", terms, np.eye(len(terms)), weights / weights.sum())


def tclean_contender(imagename: str, frequencies: Vector, stokes: str = "") -> Contender:
    """Return tclean's cube, single plane or Taylor terms, at the given frequencies in Hz."""
    orders = range(len(taylor_terms(imagename, "image")))
    if whole_image(imagename, "image") or not orders:
        return _from_cube(imagename, frequencies, stokes)
    terms = [StoredPlane(*_open_all(imagename, stokes, f".tt{order}")) for order in orders]
    offsets = frequencies / terms[0].image.frequencies[0] - 1
    mix = offsets[:, None] ** np.arange(len(terms))
    return Contender("tclean", tuple(terms), mix, np.eye(len(terms))[0])


def _from_cube(imagename: str, frequencies: Vector, stokes: str) -> Contender:
    """Give each plane the mean of the channels nearest to it, or else its own nearest channel."""
    products = _open_all(imagename, stokes)
    weights = _sum_of_weights(Product.open(f"{imagename}.sumwt", "tcleanname", stokes))
    filled = np.flatnonzero(weights > 0)
    if not filled.size:
        raise DataError(f"tcleanname: {imagename} holds no data in any channel.")
    distance = np.abs(frequencies[:, None] - products[0].frequencies[filled])
    spacing = _spacing(frequencies)
    if distance.min(axis=1).max() > max(spacing, _spacing(products[0].frequencies)):
        raise DataError(
            f"tcleanname: the channels of {imagename} do not cover thyperairi's band, "
            f"{frequency_text(frequencies.min(), 8)} to {frequency_text(frequencies.max(), 8)}."
        )
    member = (distance == distance.min(axis=0)) & (distance <= 0.501 * spacing)
    member[np.arange(len(frequencies)), distance.argmin(axis=1)] = True
    mix, used = member * weights[filled], member.any(axis=0) * weights[filled]
    terms = tuple(StoredPlane(*products, int(channel)) for channel in filled)
    return Contender("tclean", terms, mix / mix.sum(axis=1, keepdims=True), used / used.sum())


def _spacing(frequencies: Vector) -> float:
    """Return the largest step between channels. A single channel may cover any band."""
    return float(np.diff(np.sort(frequencies)).max()) if len(frequencies) > 1 else math.inf


def _open_all(imagename: str, stokes: str, term: str = "") -> tuple[Product, Product, Product]:
    image, model, residual = (
        Product.open(f"{imagename}.{suffix}{term}", "tcleanname", stokes)
        for suffix in ("image", "model", "residual")
    )
    if not image.beams:
        raise DataError(f"tcleanname: {image.path} has no restoring beam.")
    return image, model, residual


def _sum_of_weights(sumwt: Product) -> Vector:
    channels = range(len(sumwt.frequencies))
    return np.nan_to_num([float(sumwt.plane(channel)[0, 0]) for channel in channels])


@dataclass(frozen=True)
class View:
    """One imager's result over the whole band."""

    name: str
    image: Image
    """The weighted mean of the restored planes, in Jy per common beam."""
    residual: Image
    """The weighted mean of the residual planes, in Jy per the imager's own beam."""
    alpha: Image
    """Fitted to the planes at the common beam; NaN where it cannot be."""
    fluxes: Vector
    """Of the model, in Jy, for each plane."""

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.nanmean(np.square(self.residual, dtype=np.float64))))

    def figures(self, weights: Image) -> dict[str, Any]:
        """Return the comparison's numbers. `weights` say how much each pixel's index counts."""
        peak = float(self.image.flat[np.nanargmax(abs(self.image))])
        fitted = np.isfinite(self.alpha) & (weights > 0)
        alpha = np.average(self.alpha[fitted], weights=weights[fitted]) if fitted.any() else np.nan
        return {
            "flux": float(self.fluxes.mean()),
            "spectrum": self.fluxes.tolist(),
            "peak": peak,
            "residual_rms": self.rms,
            "dynamic_range": abs(peak) / self.rms if self.rms else math.inf,
            "alpha": float(alpha),
        }


def enclosing_beam(contenders: Sequence[Contender]) -> Beam:
    """Return a beam that every plane of every contender can be smoothed to."""
    beams = list({term.beam: None for contender in contenders for term in contender.terms})
    beam = common_beam(beams)
    # CASA's answer may fall short by a rounding error, and smoothing would then be skipped.
    while not all(encloses(beam, other) for other in beams):
        beam = replace(beam, major=1.002 * beam.major, minor=1.002 * beam.minor)
    return beam


def common_views(contenders: Sequence[Contender], frequencies: Vector, beam: Beam) -> list[View]:
    """Return each contender's view, with the index kept only where all of them are bright.

    The first contender's terms are the planes, and its weights average the band for all.
    """
    weights = contenders[0].residual_mix
    views = [_view(contender, frequencies, weights, beam) for contender in contenders]
    bright: Mask = np.logical_and.reduce(
        [abs(view.image) > _DETECTION * view.rms for view in views]
    )
    return [replace(view, alpha=np.where(bright, view.alpha, np.float32("nan"))) for view in views]


def _view(contender: Contender, frequencies: Vector, weights: Vector, beam: Beam) -> View:
    residual = contender.band_residual()
    mean, alpha = np.zeros_like(residual), np.full_like(residual, np.nan)
    lever = np.log(frequencies) - np.log(frequencies).mean()
    if contender.has_spectrum:
        alpha[:], lever = 0, lever / (lever @ lever)
    for plane in range(len(frequencies)):
        image = contender.restored(plane, beam)
        if plane == 0:
            sign = np.sign(image)  # A spectrum that changes its sign has no index.
        mean += np.float32(weights[plane]) * image
        alpha += np.float32(lever[plane]) * np.log(np.where(sign * image > 0, abs(image), np.nan))
    fluxes = [contender.model(plane).sum(dtype=np.float64) for plane in range(len(frequencies))]
    return View(contender.name, mean, residual, alpha, np.array(fluxes))
