"""The Taylor products of tclean's deconvolver='mtmfs'."""

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask
from casa_hyperairi.casa.beams.mosaic_beam import MosaicBeam
from casa_hyperairi.engine.image.beam import Beam
from casa_hyperairi.engine.image.restoration import restore_sky
from casa_hyperairi.engine.spectra.taylor import inverse_hessian, taylor_terms
from casa_hyperairi.task.earlier.normtype import held_gain
from casa_hyperairi.task.products.beams import restoring_beam
from casa_hyperairi.task.products.store import ProductStore, divide
from casa_hyperairi.task.results.result import BandImages


def write_band(store: ProductStore, band: BandImages) -> None:
    """Write the terms of every product."""
    pblimit = store.job.settings.output.pblimit
    within = band.gain > abs(pblimit)
    for term in range(len(band.model)):
        store.write_model_map(_name(store, "model", term), band.term(term))
    _write_terms(store, "sumwt", band.sumwt.astype(np.float32)[:, None, None])
    for term, psf in enumerate(band.psf):
        store.write_map(_name(store, "psf", term), psf, beam=None if term else band.beam)
    store.write_map(_name(store, "pb", 0), band.gain * within, within)
    if isinstance(beam := store.job.primary_beam, MosaicBeam):
        weights = beam.weight_moments(np.array(store.summary["sumwt"]), len(band.psf))
        _write_terms(store, "weight", weights)
    if band.residual is not None:
        _write_terms(store, "residual", band.residual, within if pblimit > 0 else None)
    if store.job.settings.output.restoration:
        restore_band(store, band)


def restore_band(store: ProductStore, band: BandImages) -> None:
    """Write the restored terms, and the spectral index if the model's fit gave none."""
    if band.residual is None:
        return
    grid, pblimit = store.job.layout.grid, store.job.settings.output.pblimit
    inverse = inverse_hessian(band.psf[(slice(None), *grid.reference_pixel)].astype(float))
    residual, beam = (
        taylor_terms(band.residual, inverse),
        restoring_beam(store.job.settings.output.restoringbeam, [band.beam]),
    )
    count = len(band.model)
    skies = (store.overlap.term(order, count, band.term(order)) for order in range(count))
    pairs = zip(skies, residual, strict=True)
    images = np.array([restore_sky(*pair, band.beam, beam, grid.cell) for pair in pairs])
    within = band.gain > abs(pblimit)
    shown = within if pblimit > 0 else np.ones_like(within)
    for term, image in enumerate(images):
        name = _name(store, "image", term)
        store.write_map(name, image, shown, beam)
        if store.corrects:
            corrected = divide(image, held_gain(store.job.layout, band.gain), within)
            store.write_map(f"{name}.pbcor", corrected, within, beam)
        if store.corrects and term:  # tclean makes these, and leaves them empty.
            store.write_map(_name(store, "pb", term), np.zeros_like(band.gain))
    if len(images) > 1 and not store.find("alpha"):
        _write_index(store, images, residual, shown & (inverse[1, 1] != 0), beam)


def _write_index(
    store: ProductStore, images: Cube, residual: Cube, shown: Mask, beam: Beam
) -> None:
    """Write tclean's ratios of the restored terms, above its tenth of the peak residual."""
    valid = shown & (images[0] > max(residual[0].max(where=shown, initial=0) / 10, 0))

    def relative(pixels: Image) -> Image:
        return divide(pixels, images[0], valid)

    alpha = relative(images[1])
    store.write_map("alpha", alpha, valid, beam)
    error = np.hypot(alpha * relative(residual[0]), relative(residual[1]))
    store.write_map("alpha.error", error, valid, beam)
    if len(images) > 2:
        store.write_map("beta", relative(images[2]) - alpha * (alpha - 1) / 2, valid, beam)


def _write_terms(store: ProductStore, kind: str, terms: Cube, valid: Mask | None = None) -> None:
    for term, pixels in enumerate(terms):
        store.write_map(_name(store, kind, term), pixels, valid)


def _name(store: ProductStore, kind: str, term: int) -> str:
    """The one term of the drop-in's 'mfs' has the name of a cube."""
    return f"{kind}.tt{term}" if store.job.settings.convention.nterms else kind
