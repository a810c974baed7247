"""One output channel of a mosaic, in which each pointing has its own primary beam.

Subfield p has the beam A_p, the share s_p of the weights and the dirty image d_p. As in tclean,

    weight   W = sum of s_p A_p^2
    response R = sqrt(W / max W)
    dirty      = sum of s_p A_p d_p / sqrt(W max W)

and the model is the sky times R. A point then peaks at its flux in the model wherever it lies, and
the noise is about even. Where R is below pblimit the images are 0, and so is the model.
"""

import copy
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.data.visibilities import Batch, Visibilities
from casa_hyperairi.engine.image.beam import Beam, fit_beam
from casa_hyperairi.engine.image.components import Points, direction_cosines
from casa_hyperairi.engine.image.operator import accuracy_for
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.terms.interferometer import (
    DEEPEST,
    Imaging,
    Interferometer,
    Predictor,
    Weighted,
)
from casa_hyperairi.engine.terms.mosaic.convolution import (
    MosaicConvolution,
    Tile,
    Weights,
    make_tiles,
)
from casa_hyperairi.engine.terms.mosaic.pointing import MAIN_LOBE, mosaic_weight, response_of
from casa_hyperairi.engine.terms.mosaic.subfields import Subfield, beam_shares
from casa_hyperairi.engine.terms.norm import Eigenvalue, top_eigenvalue
from casa_hyperairi.engine.terms.normal import NormalOperator
from casa_hyperairi.engine.terms.plane import Plane
from casa_hyperairi.meter import advance
from casa_hyperairi.threads import in_order

_KERNEL_ACCURACY = 1e-4
"""Far below the few percent by which the convolution errs in any case."""
_WELL_HELD = 0.7
"""The share of a pixel's weight that main lobes must give, for convolution to guide it."""
_COVERED = 0.2
"""The PSF is that of the image's centre, as in tclean, unless the response there is below this."""


class MosaicChannel(Interferometer):
    """A view keeps the shares, and so the response, of the data as they were read."""

    def __init__(
        self,
        index: int,
        subfields: Sequence[Subfield],
        imaging: Imaging,
        pblimit: float,
        nthreads: int = 1,
    ) -> None:
        self.index, self.grid, self._imaging = index, imaging.grid, imaging
        self._subfields = [s for s in subfields if s.visibilities.sumwt]
        self.sumwt = float(sum(s.visibilities.sumwt for s in self._subfields))
        self.digest = zlib.crc32(np.array([s.visibilities.digest for s in subfields], "<u4").data)
        self.outside = float(np.mean([s.visibilities.outside for s in subfields] or 0))
        self.beam_shares = beam_shares(subfields, self.grid)
        self._shares = {s.beam: s.visibilities.sumwt / self.sumwt for s in self._subfields}
        weight = mosaic_weight(((self._share(s), s.beam) for s in self._subfields), self.grid)
        self.blank = not self.beam_shares
        self._response = response = response_of(weight)
        self._peak = math.sqrt(weight.max())
        self._to_sky: Image = np.divide(
            1, response, out=np.zeros_like(response), where=response > pblimit
        )
        self.rms = 0.0
        self.dirty = np.zeros(self.grid.shape, np.float32)
        self._psf: Image = np.zeros(self.grid.shape, np.float32)
        self._hold(self._subfields)
        if self.blank:
            self.sumwt = 0.0
        else:
            self._make_images(imaging, nthreads)

    @property
    def psf(self) -> Image:
        return self._psf

    @property
    def uv_cell(self) -> Vector:
        lobe = 2 * max(subfield.beam.reach(MAIN_LOBE) for subfield in self._subfields)
        return np.asarray(1 / np.minimum(np.multiply(self.grid.shape, self.grid.cell), lobe))

    def _hold(self, subfields: Sequence[Subfield]) -> None:
        self._subfields = [s for s in subfields if s.visibilities.sumwt]
        self.pointings = [subfield.visibilities for subfield in self._subfields]
        self.shares = [self._share(subfield) for subfield in self._subfields]
        self._amplitude = self._mean(lambda subfield: subfield.visibilities.amplitude)

    def _take(self, pointings: Sequence[Visibilities]) -> "MosaicChannel":
        term, pairs = copy.copy(self), zip(self._subfields, pointings, strict=True)
        term._hold([replace(subfield, visibilities=view) for subfield, view in pairs])
        return term

    def _reweighted(self, pointings: Sequence[Visibilities], nthreads: int) -> "MosaicChannel":
        term = self._take(pointings)
        term.sumwt = float(sum(view.sumwt for view in pointings))
        term.blank, term.plane = term.sumwt == 0, None
        if not term.blank:
            term._make_images(self._imaging, nthreads)
        return term

    def _make_images(self, imaging: Imaging, nthreads: int) -> None:
        noise = self._noise()
        thermal = math.sqrt(np.square(noise[noise > 0], dtype=float).mean())
        self.rms = max(thermal, DEEPEST * self._amplitude)
        self.dirty = self._flat(self._sum(lambda _, b: b.data * b.weight, nthreads, 0.5))
        self._psf = self._make_psf(nthreads)
        self.beam = fit_beam(self.psf, self.grid, imaging.psfcutoff)
        if imaging.solve:
            self.plane = self._make_plane(noise / np.float32(thermal), thermal, self.beam, nthreads)

    def _noise(self) -> Image:
        """Return each pixel's rms."""
        rms = [self._share(s) * s.visibilities.rms for s in self._subfields]
        # Relative to the greatest, since single precision cannot hold every variance.
        shares = zip((np.divide(rms, max(rms)) ** 2).tolist(), self._subfields, strict=True)
        variance = mosaic_weight(((share, s.beam) for share, s in shares), self.grid)
        noise: Image = np.sqrt(variance) * self._to_sky * (max(rms) / self._peak**2)
        return noise

    def _make_psf(self, nthreads: int) -> Image:
        """Return tclean's PSF: the sum of the subfields' own, each times its beam."""
        centre = place = np.array(self.grid.reference_pixel)
        if self._response[tuple(centre)] < _COVERED:
            place = np.array(np.unravel_index(self._response.argmax(), self.grid.shape))
        point = Points(place[None].astype(float), np.ones(1))
        psf = self._sum(lambda _, b: b.weight * point.visibilities(b.uvw, self.grid), nthreads, 0.5)
        return _moved(psf / psf[tuple(place)], centre - place)

    def _make_plane(self, noise_map: Image, thermal: float, beam: Beam, nthreads: int) -> Plane:
        tiles = make_tiles(self._subfields, self._to_sky / np.float32(self._peak), self.grid)
        convolve = self._convolution(tiles, lambda s, b: self._share(s) * b.weight, nthreads)
        norm = self._top_eigenvalue(convolve, 0.01)

        def noise_weights(subfield: Subfield, batch: Batch) -> NDArray[Any]:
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
            beam_pixels=math.sqrt(beam.major * beam.minor / math.prod(self.grid.cell)),
            term=self,
        )

    def _held_by(self, tiles: Sequence[Tile]) -> Image:
        """Return the share of each pixel's weight that the tiles hold."""
        held = np.zeros(self.grid.shape, np.float32)
        for tile in tiles:
            held[tile.patch.window] += sum(map(self._share, tile.subfields)) * tile.gain**2
        return held

    def _convolution(
        self, tiles: Sequence[Tile], weights: Weights, nthreads: int
    ) -> MosaicConvolution:
        kernels = in_order(lambda t: t.convolution(weights, _KERNEL_ACCURACY), tiles, nthreads)
        return MosaicConvolution(tiles, list(kernels), self.grid.shape)

    def _top_eigenvalue(self, convolve: MosaicConvolution, tolerance: float) -> Eigenvalue:
        doubled = np.pad(self.psf, [(side - side // 2, side // 2) for side in self.grid.shape])
        return top_eigenvalue(convolve, doubled, tolerance)

    def _predictor(self, sky: Sky) -> Predictor:
        true, accuracy = sky.pixels * self._to_sky, accuracy_for(self.rms, self._amplitude)
        east, north, _ = direction_cosines(sky.points.positions, self.grid).T
        root = np.sqrt(sum(s * beam.at(east, north) ** 2 for beam, s in self._shares.items()))
        flux = sky.points.flux * self._peak / np.where(root > 0, root, np.inf)

        def predict(p: int, uvw: Vector, _: Vector | None) -> NDArray[Any]:
            beam = self._subfields[p].beam
            pixels = beam.predict(true, self.grid, uvw, accuracy)
            if not sky.points:
                return pixels
            seen = Points(sky.points.positions, flux * beam.at(east, north))
            return np.asarray(pixels + seen.visibilities(uvw, self.grid))

        return predict

    def image(self, values: Weighted, nthreads: int) -> Image:
        return self._flat(self._sum(values, nthreads))

    def _flat(self, total: Image) -> Image:
        return total * self._to_sky / np.float32(self._peak**2)

    def _sum(self, values: Weighted, nthreads: int, share: float = 1.0) -> Image:
        """Return the sum of s_p A_p times the image of each subfield's weighted `values`.

        That meters a `share` of a unit of work.
        """

        def image(job: tuple[int, int]) -> NDArray[Any]:
            subfield, batch = self._subfields[job[0]], self.pointings[job[0]].batch(job[1])
            weighted = values(job[0], batch)
            accuracy = accuracy_for(self.rms, float(np.abs(weighted).sum()) / batch.share)
            dirty = subfield.patch.operator(accuracy).image(weighted, batch.uvw)
            return np.asarray(dirty * (self._share(subfield) * subfield.beam.on(subfield.patch)))

        jobs = [(p, index) for p, view in enumerate(self.pointings) for index in range(len(view))]
        total = np.zeros(self.grid.shape, np.float32)
        for (p, _), part in zip(jobs, in_order(image, jobs, nthreads), strict=True):
            total[self._subfields[p].patch.window] += part
            advance(share / len(jobs))
        return total

    def _share(self, subfield: Subfield) -> float:
        return self._shares[subfield.beam]

    def _mean(self, figure: Callable[[Subfield], float]) -> float:
        return float(
            sum(self._share(s) * figure(s) for s in self._subfields) / (sum(self.shares) or 1)
        )


def _moved(image: Image, shift: NDArray[np.int64]) -> Image:
    """Return an image moved by whole pixels, with zeros where nothing comes in."""
    padded = np.pad(image, [(max(step, 0), max(-step, 0)) for step in shift])
    x, y = np.maximum(-shift, 0)
    return padded[x : x + image.shape[0], y : y + image.shape[1]]
