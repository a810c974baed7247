"""Images drawn on sky coordinates, in figures that never touch pyplot's global state."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.wcs import WCS
from matplotlib import colormaps
from matplotlib.colors import AsinhNorm, Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D

from casa_hyperairi.arrays import Image
from casa_hyperairi.casa.images.products import Product
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.blur import without_ringing
from casa_hyperairi.units import flux_unit

_MOST_PIXELS = 512
"""A side of an image as it is drawn. A panel has fewer dots than this."""
_SIDE, _GAP, _LEFT = 2.9, 1.0, 1.35
"""Inches: a panel, the room for its colour bar or its labels, and the room for declinations."""
_DEEP = 6.0
"""Sigma. A trough above this is not noise, and gets colours of its own."""
_OTHER_AXES = ("Longitude", "Latitude")


class Scale:
    """A colour scale that several panels may share."""

    def __init__(
        self, norm: Normalize, colours: str | Colormap, unit: str, size: float = 1.0
    ) -> None:
        self.norm, self.unit, self.size = norm, unit, size
        self.colours = colormaps.get_cmap(colours).with_extremes(bad="0.85")

    @classmethod
    def stretched(cls, peak: float, noise: float, per: str, trough: float = 0.0) -> "Scale":
        """For brightness in Jy per beam or pixel: linear near the noise, logarithmic beyond.

        If the deepest pixel, `-trough`, is significant, negative brightness is blue.
        """
        noise = noise if noise > 0 else max(peak, trough) / 1000
        top = max(peak, trough, 3 * noise) or 1.0
        knee, (unit, size) = float(np.clip(2 * noise, 1e-6 * top, top / 15)), flux_unit(top)
        if trough <= _DEEP * noise:
            return cls(AsinhNorm(knee, -knee / 2, top), "inferno", f"{unit}/{per}", size)
        norm = AsinhNorm(knee, -trough, max(peak, 3 * noise))
        levels = np.arcsinh(norm.inverse(np.linspace(0, 1, 256)) / knee) / np.arcsinh(top / knee)
        cold = abs(levels[:, None]) ** [3, 1, 0.6, 0]
        colours = np.where(levels[:, None] < 0, cold, colormaps["inferno"](levels)).clip(0, 1)
        return cls(norm, ListedColormap(colours), f"{unit}/{per}", size)

    @classmethod
    def holding(cls, images: Sequence[Image], noise: float, per: str) -> "Scale":
        """Return the stretched scale that reaches the brightest and deepest pixels of `images`."""
        if per == "pixel":
            images = [_shown(image) for image in images]
        peak, trough = (max(peak_of(sign * image) for image in images) for sign in (1, -1))
        return cls.stretched(peak, noise, per, trough)

    @classmethod
    def signed(cls, limit: float, per: str) -> "Scale":
        limit = limit or 1.0
        unit, size = flux_unit(limit)
        return cls(Normalize(-limit, limit), "RdBu_r", f"{unit}/{per}", size)

    @classmethod
    def linear(cls, low: float, high: float, unit: str, colours: str = "viridis") -> "Scale":
        return cls(Normalize(low, high), colours, unit)

    @classmethod
    def spanning(cls, values: Image, unit: str, colours: str = "turbo_r") -> "Scale":
        """For a map such as the spectral index, leaving out its wildest pixels."""
        known = values[np.isfinite(values)]
        low, high = np.percentile(known, [2, 98]) if known.size else (0.0, 1.0)
        margin = 0.0 if high - low > 1e-3 else 0.01
        return cls.linear(low - margin, high + margin, unit, colours)

    def exceeded_by(self, image: Image) -> str:
        """Name the ends of a linear colour bar that need an arrow, in Matplotlib's words."""
        if isinstance(self.norm, AsinhNorm):
            return "neither"
        low, high = self.norm.inverse(np.array([0.0, 1.0]))
        return ("neither", "min", "max", "both")[
            int((image < low).any() + 2 * (image > high).any())
        ]

    def ticks(self) -> list[float]:
        low, high = (float(end) / self.size for end in self.norm.inverse(np.array([0.0, 1.0])))
        if isinstance(self.norm, AsinhNorm):
            knee, top = self.norm.linear_width / self.size, max(high, -low)
            steps = (1,) if top > 150 * knee else (1, 3)
            powers = range(math.floor(math.log10(knee)), math.floor(math.log10(top)) + 1)
            ticks = (sign * step * 10.0**p for p in powers for step in steps for sign in (1, -1))
            return [0.0, *(tick for tick in ticks if low <= tick <= high and abs(tick) >= knee)]
        return [t for t in MaxNLocator(5).tick_values(low, high) if low <= t <= high]


class SkyFigure:
    """A grid of panels that show images with the coordinates of one product."""

    def __init__(self, product: Product, columns: int = 3, rows: int = 1) -> None:
        width, height = _LEFT + columns * (_SIDE + _GAP), rows * (_SIDE + _GAP)
        self.figure = Figure(figsize=(width, height), dpi=110)
        self._product, self._wcs = product, _wcs(product)
        margins = (_LEFT / width, 0.6 * _GAP / height, 1 - _GAP / width, 1 - 0.4 * _GAP / height)
        self.figure.subplots_adjust(*margins, wspace=_GAP / _SIDE, hspace=_GAP / _SIDE)
        self._places = iter(self.figure.add_gridspec(rows, columns))

    def add(self, title: str, image: Image, scale: Scale, beam: Beam | None = None) -> None:
        place = next(self._places)
        axes: Any = self.figure.add_subplot(place, projection=self._wcs)
        (nx, ny), (dx, dy) = self._product.grid.shape, self._product.grid.cell
        if scale.unit.endswith("/pixel"):
            image = _shown(image)
        shown = axes.imshow(
            _shrink(image).T,
            origin="lower",
            extent=(-0.5, nx - 0.5, -0.5, ny - 0.5),
            aspect=dy / dx,
            cmap=scale.colours,
            norm=scale.norm,
        )
        axes.set_title(title, fontsize=11)
        self._label(axes, place.is_first_col())
        place_of_bar = axes.inset_axes([1.03, 0, 0.04, 1])
        bar = self.figure.colorbar(shown, cax=place_of_bar, extend=scale.exceeded_by(image))
        ticks = scale.ticks()
        bar.set_ticks([tick * scale.size for tick in ticks], labels=[f"{t:g}" for t in ticks])
        bar.minorticks_off()
        bar.ax.tick_params(labelsize=8)
        bar.set_label(scale.unit, fontsize=9)
        if beam:
            self._draw_beam(axes, beam)
        if not np.isfinite(image).any():
            axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)

    def _label(self, axes: Any, leftmost: bool) -> None:
        frame = self._product.frame
        names = ("Right ascension", "Declination") if _equatorial(frame) else _OTHER_AXES
        for index, (name, side) in enumerate(zip(names, "bl", strict=True)):
            coordinate = axes.coords[index]
            coordinate.set_ticks(number=3)
            coordinate.set_ticklabel(size=8, exclude_overlapping=True)
            coordinate.set_ticklabel_position(side)
            coordinate.set_axislabel_position(side)
            coordinate.set_axislabel(f"{name} ({frame})", fontsize=9, minpad=0.6 + 0.5 * index)
        if not leftmost:
            axes.coords[1].set_ticklabel_visible(False)
            axes.coords[1].set_auto_axislabel(False)
            axes.coords[1].set_axislabel("")

    def _draw_beam(self, axes: Any, beam: Beam) -> None:
        (nx, ny), (dx, dy) = self._product.grid.shape, self._product.grid.cell
        inset = 0.6 * beam.major + 0.03 * min(nx * dx, ny * dy)
        # East is to the left, so an angle from north through east turns anticlockwise.
        ellipse = Ellipse((inset, inset), beam.minor, beam.major, angle=math.degrees(beam.angle))
        ellipse.set(facecolor="white", edgecolor="black", linewidth=0.5)
        ellipse.set_transform(Affine2D().scale(1 / dx, 1 / dy) + axes.transData)
        axes.add_artist(ellipse)


def _shown(model: Image) -> Image:
    """A stretched scale shows swings of a thousandth, so a core may need more than a pixel."""
    smooth = without_ringing(np.nan_to_num(model), (1.0, 1.5, 2.0, 2.5, 3.0), calm=2.5)
    return np.where(np.isnan(model), model, smooth)


def peak_of(image: Image) -> float:
    """Return the largest unmasked pixel, or 0."""
    return float(np.fmax.reduce(image, axis=None, initial=0.0))


def _equatorial(frame: str) -> bool:
    return frame not in ("GALACTIC", "SUPERGAL", "ECLIPTIC", "MECLIPTIC", "TECLIPTIC", "AZEL")


def _wcs(product: Product) -> Any:
    wcs = WCS(naxis=2)
    equatorial = _equatorial(product.frame)
    wcs.wcs.ctype = ["RA---SIN", "DEC--SIN"] if equatorial else ["GLON-SIN", "GLAT-SIN"]
    wcs.wcs.crval = np.degrees(product.centre)
    wcs.wcs.crpix = np.add(product.grid.reference_pixel, 1)
    wcs.wcs.cdelt = np.degrees(product.grid.cell) * [-1, 1]
    wcs.wcs.lonpole = 180
    return wcs


def _shrink(image: Image) -> Image:
    """Keep the strongest pixel of each block, so that points stay visible in a large image."""
    for axis, side in enumerate(image.shape):
        if side > _MOST_PIXELS:
            starts = np.arange(_MOST_PIXELS) * side // _MOST_PIXELS
            high, low = (pick.reduceat(image, starts, axis) for pick in (np.fmax, np.fmin))
            image = np.where(high >= -low, high, low)
    return image
