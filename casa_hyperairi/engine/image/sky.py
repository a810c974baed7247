"""A model in its exact form: pixels, and the components that are not bound to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from casa_hyperairi.arrays import Cube, Image, Mask, Vector
from casa_hyperairi.engine.image.blur import FWHM_PER_SIGMA, blur
from casa_hyperairi.engine.image.components import Components, Points

NO_POINTS = Points(np.zeros((0, 2)), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Sky:
    """One plane."""

    pixels: Image
    """Jy/pixel, without the points."""
    points: Points = NO_POINTS
    signed: Mask | bool = True
    """Which of `Points.deposit`'s kernels puts the points on pixels."""

    @classmethod
    def from_whole(cls, whole: Image, points: Points, signed: Mask | bool = True) -> "Sky":
        """Take apart what `whole` has put together."""
        return cls(cls(whole, replace(points, flux=-points.flux), signed).whole(), points, signed)

    def whole(self) -> Image:
        """Return the pixels with the points that lie on them."""
        if not len(self.points):
            return self.pixels
        whole = self.pixels.copy()
        self.points.deposit(whole, self.signed)
        return whole

    def any(self) -> bool:
        return bool(self.points.flux.any() or self.pixels.any())

    def times(self, gain: Image) -> "Sky":
        """Return the sky seen through a smooth gain, which is held beyond the edges."""
        places = self.points.positions.T
        flux = self.points.flux * ndimage.map_coordinates(gain, places, order=1, mode="nearest")
        return Sky(self.pixels * gain, replace(self.points, flux=flux), self.signed)


@dataclass(frozen=True, eq=False)
class SkyCube:
    """This rank's planes."""

    pixels: Cube
    components: Components

    def plane(self, k: int) -> Sky:
        return Sky(self.pixels[k], self.components.plane(k), self.components.signed)

    def select(self, planes: Mask) -> "SkyCube":
        flux = self.components.flux[planes]
        return SkyCube(self.pixels[planes], replace(self.components, flux=flux))

    def any(self) -> bool:
        return bool(self.components.flux.any() or self.pixels.any())


def weighted_sum(skies: Sequence[Sky], weights: Sequence[float]) -> Sky:
    """Add up skies on the same pixels."""
    pairs = [(sky, float(weight)) for sky, weight in zip(skies, weights, strict=True)]
    pixels = np.zeros(skies[0].pixels.shape, np.float32)
    for sky, weight in pairs:
        pixels += weight * sky.pixels
    positions = skies[0].points.positions
    if all(np.array_equal(sky.points.positions, positions) for sky in skies):
        flux = np.sum([weight * sky.points.flux for sky, weight in pairs], axis=0)
        return Sky(pixels, Points(positions, flux), skies[0].signed)
    positions = np.concatenate([sky.points.positions for sky in skies])
    flux = np.concatenate([weight * sky.points.flux for sky, weight in pairs])
    signed = np.concatenate([np.broadcast_to(sky.signed, len(sky.points)) for sky in skies])
    return Sky(pixels, Points(positions, flux), signed)


def gain_at(gain: Image | Mask, positions: Vector) -> Vector:
    """Return an image's values at the pixels nearest to some positions."""
    x, y = np.rint(positions).astype(np.intp).clip(0, np.subtract(gain.shape, 1)).T
    return np.asarray(gain[x, y], float)


def brightest(image: Image, beam: float) -> Mask:
    """Return the pixels within a beam, which is so many pixels wide, of the brightest source."""
    x, y = np.unravel_index(abs(blur(image, beam / FWHM_PER_SIGMA)).argmax(), image.shape)
    across, up = np.ogrid[: image.shape[0], : image.shape[1]]
    return np.asarray(np.hypot(across - x, up - y) <= beam)
