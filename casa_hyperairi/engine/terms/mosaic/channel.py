"""One output channel of a mosaic, with the interface of a single pointing's.

Subfield p has the beam A_p, the share s_p of the weights and the dirty image d_p. As in tclean,

    weight   W = sum of s_p A_p^2
    response R = sqrt(W / max W)
    dirty      = sum of s_p A_p d_p / sqrt(W max W)

and the model is the sky times R. A point then peaks at its flux in the model wherever it lies, and
the noise is about even. Where R is below pblimit the images are 0, and so is the model.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.data.sample import Sample, draw
from casa_hyperairi.engine.data.weighted import WeightedBatch
from casa_hyperairi.engine.image.beam import Beam, fit_beam
from casa_hyperairi.engine.image.components import Points, direction_cosines
from casa_hyperairi.engine.terms.channel import DEEPEST, Imaging, accuracy_for, in_order
from casa_hyperairi.engine.terms.mosaic.convolution import (
    MosaicConvolution,
    Tile,
    Weights,
    make_tiles,
)
from casa_hyperairi.engine.terms.mosaic.pointing import mosaic_weight, response_of
from casa_hyperairi.engine.terms.mosaic.subfields import Subfield, beam_shares
from casa_hyperairi.engine.terms.norm import Eigenvalue, top_eigenvalue
from casa_hyperairi.engine.terms.normal import NormalOperator
from casa_hyperairi.engine.terms.plane import Plane

_KERNEL_ACCURACY = 1e-4
_WELL_HELD = 0.7
_COVERED = 0.2
"""The PSF is that of the image's centre, as in tclean, unless the response there is below this."""


class MosaicChannel:
    """Images are in Jy/beam, and the same to the last bit for any number of threads or ranks."""

    def __init__(
        self,
        index: int,
        subfields: Sequence[Subfield],
        imaging: Imaging,
        pblimit: float,
        nthreads: int = 1,
    ) -> None:
        self.index, self._grid = index, imaging.grid
        self._subfields = [s for s in subfields if s.visibilities.sumwt]
        self.sumwt = float(sum(s.visibilities.sumwt for s in self._subfields))
        self.digest = zlib.crc32(np.array([s.visibilities.digest for s in subfields], "<u4").data)
        self.outside = float(np.mean([s.visibilities.outside for s in subfields] or 0))
        self.shares = beam_shares(subfields, self._grid)
        weight = mosaic_weight(((self._share(s), s.beam) for s in self._subfields), self._grid)
        self.blank = not self.shares
        self._response = response = response_of(weight)
        self._peak = math.sqrt(weight.max())
        self._to_sky: Image = np.divide(
            1, response, out=np.zeros_like(response), where=response > pblimit
        )
        self._amplitude = self._mean(lambda subfield: subfield.visibilities.amplitude)
        self.rms = 0.0
        self.beam: Beam | None = None
        self.plane: Plane | None = None
        self.dirty: Image = np.zeros(self._grid.shape, np.float32)
        self.psf: Image = np.zeros(self._grid.shape, np.float32)
        if self.blank:
            self.sumwt = 0.0
        else:
            self._make_images(imaging, nthreads)

    def residual(self, model: Image, nthreads: int = 1, points: Points | None = None) -> Image:
        """Return the image of the data less the visibilities of pixels and components."""
        if self.blank or not (model.any() or points):
            return self.dirty.copy()
        predict = self._predictor(model, points)
        return self._flat_noise(lambda s, b: (b.data - predict(s, b.uvw)) * b.weight, nthreads)

    def noise_image(self, rng: np.random.Generator) -> Image:
        """Return the dirty image of one draw of the measured noise."""

        def noise(_: Subfield, batch: WeightedBatch) -> NDArray[Any]:
            values = rng.standard_normal((len(batch.data), 2)).view(np.complex128)[:, 0]
            return np.asarray(values * batch.weight * np.sqrt(batch.variance()))

        return self._flat_noise(noise, 1)

    def sample(self, model: Image, count: int, points: Points | None = None) -> Sample:
        """Return about `count` visibilities, drawn evenly, and the shortest baselines besides."""
        fraction = count / max(1, sum(s.visibilities.count for s in self._subfields))
        predict, parts = self._predictor(model, points), []
        for subfield in self._subfields:
            uvw, data, variance, _ = draw(subfield.visibilities, fraction, len(self._subfields))
            parts.append((uvw, data, predict(subfield, uvw).astype(np.complex64), 1 / variance))
        uvw, data, model, weight = map(np.concatenate, zip(*parts, strict=True))
        return Sample(uvw, data, model.astype(np.complex64), weight)

    def _make_images(self, imaging: Imaging, nthreads: int) -> None:
        noise = self._noise()
        thermal = math.sqrt(np.square(noise[noise > 0], dtype=float).mean())
        self.rms = max(thermal, DEEPEST * self._amplitude)
        self.dirty = self._flat_noise(lambda _, batch: batch.data * batch.weight, nthreads)
        self.psf = self._make_psf(nthreads)
        self.beam = fit_beam(self.psf, self._grid, imaging.psfcutoff)
        if imaging.solve:
            self.plane = self._make_plane(noise / np.float32(thermal), thermal, self.beam, nthreads)

    def _noise(self) -> Image:
        """Return each pixel's rms."""
        rms = [self._share(s) * s.visibilities.rms for s in self._subfields]
        # Relative to the greatest, since single precision cannot hold every variance.
        shares = zip((np.divide(rms, max(rms)) ** 2).tolist(), self._subfields, strict=True)
        variance = mosaic_weight(((share, s.beam) for share, s in shares), self._grid)
        noise: Image = np.sqrt(variance) * self._to_sky * (max(rms) / self._peak**2)
        return noise

    def _make_psf(self, nthreads: int) -> Image:
        """Return tclean's PSF: the sum of the subfields' own, each times its beam."""
        centre = place = np.array(self._grid.reference_pixel)
        if self._response[tuple(centre)] < _COVERED:
            place = np.array(np.unravel_index(self._response.argmax(), self._grid.shape))
        point = Points(place[None].astype(float), np.ones(1))
        psf = self._sum(lambda _, b: b.weight * point.visibilities(b.uvw, self._grid), nthreads)
        return _moved(psf / psf[tuple(place)], centre - place)

    def _make_plane(self, noise_map: Image, thermal: float, beam: Beam, nthreads: int) -> Plane:
        tiles = make_tiles(self._subfields, self._to_sky / np.float32(self._peak), self._grid)
        convolve = self._convolution(tiles, lambda s, b: self._share(s) * b.weight, nthreads)
        norm = self._top_eigenvalue(convolve, 0.01)

        def noise_weights(subfield: Subfield, batch: WeightedBatch) -> NDArray[Any]:
            scale = self._share(subfield) / self._peak / thermal
            return batch.variance() * scale**2 * batch.weight**2

        noise_norm = self._top_eigenvalue(self._convolution(tiles, noise_weights, nthreads), 0.04)
        # Where only sidelobes reach, convolution is no guide, and nothing is modelled.
        noise_map *= self._held_by(tiles) > _WELL_HELD
        wide, margin = any(tile.wide for tile in tiles), norm.bound / norm.estimate
        operator = NormalOperator(
            convolve, self.residual, norm.bound, margin, wide, noise_map, response=self._response
        )
        return Plane(
            index=self.index,
            frequency=self._mean(lambda subfield: subfield.visibilities.frequency),
            dirty=self.dirty,
            operator=operator,
            noise=self.rms * math.sqrt(noise_norm.estimate) / norm.estimate,
            rms=self.rms,
            beam_pixels=math.sqrt(beam.major * beam.minor / math.prod(self._grid.cell)),
        )

    def _held_by(self, tiles: Sequence[Tile]) -> Image:
        """Return the share of each pixel's weight that the tiles hold."""
        held = np.zeros(self._grid.shape, np.float32)
        for tile in tiles:
            held[tile.patch.window] += sum(map(self._share, tile.subfields)) * tile.gain**2
        return held

    def _convolution(
        self, tiles: Sequence[Tile], weights: Weights, nthreads: int
    ) -> MosaicConvolution:
        kernels = in_order(lambda t: t.convolution(weights, _KERNEL_ACCURACY), tiles, nthreads)
        return MosaicConvolution(tiles, list(kernels), self._grid.shape)

    def _top_eigenvalue(self, convolve: MosaicConvolution, tolerance: float) -> Eigenvalue:
        doubled = np.pad(self.psf, [(side - side // 2, side // 2) for side in self._grid.shape])
        return top_eigenvalue(convolve, doubled, tolerance)

    def _predictor(
        self, model: Image, points: Points | None
    ) -> Callable[[Subfield, Vector], NDArray[Any]]:
        """Return what gives a subfield's visibilities of a model, at `uvw` in wavelengths."""
        sky, accuracy = model * self._to_sky, accuracy_for(self.rms, self._amplitude)
        if not points:
            return lambda subfield, uvw: subfield.beam.predict(sky, self._grid, uvw, accuracy)
        east, north, _ = direction_cosines(points.positions, self._grid).T
        root = np.sqrt(sum(self._share(s) * s.beam.at(east, north) ** 2 for s in self._subfields))
        flux = points.flux * self._peak / np.where(root > 0, root, np.inf)

        def predict(subfield: Subfield, uvw: Vector) -> NDArray[Any]:
            seen = Points(points.positions, flux * subfield.beam.at(east, north))
            pixels = subfield.beam.predict(sky, self._grid, uvw, accuracy)
            return np.asarray(pixels + seen.visibilities(uvw, self._grid))

        return predict

    def _flat_noise(self, values: Weights, nthreads: int) -> Image:
        return self._sum(values, nthreads) * self._to_sky / np.float32(self._peak**2)

    def _sum(self, values: Weights, nthreads: int) -> Image:
        """Return the sum of s_p A_p times the image of each subfield's weighted `values`."""

        def image(job: tuple[Subfield, int]) -> NDArray[Any]:
            subfield, batch = job[0], job[0].visibilities.batch(job[1])
            weighted = values(subfield, batch)
            accuracy = accuracy_for(self.rms, float(np.abs(weighted).sum()) / batch.share)
            dirty = subfield.patch.operator(accuracy).image(weighted, batch.uvw)
            return np.asarray(dirty * (self._share(subfield) * subfield.beam.on(subfield.patch)))

        jobs = [(s, index) for s in self._subfields for index in range(len(s.visibilities))]
        total = np.zeros(self._grid.shape, np.float32)
        for (subfield, _), part in zip(jobs, in_order(image, jobs, nthreads), strict=True):
            total[subfield.patch.window] += part
        return total

    def _share(self, subfield: Subfield) -> float:
        return subfield.visibilities.sumwt / self.sumwt

    def _mean(self, figure: Callable[[Subfield], float]) -> float:
        return float(sum(self._share(s) * figure(s) for s in self._subfields))


def _moved(image: Image, shift: NDArray[np.int64]) -> Image:
    """Return an image moved by whole pixels, with zeros where nothing comes in."""
    padded = np.pad(image, [(max(step, 0), max(-step, 0)) for step in shift])
    x, y = np.maximum(-shift, 0)
    return padded[x : x + image.shape[0], y : y + image.shape[1]]
